// Ethereum's accounts and slots among a store's keys, as docs/evm.md lays them out.

import { keccak_256 } from "@noble/hashes/sha3.js";
import { concatBytes, hexToBytes } from "@noble/hashes/utils.js";

import { type Bytes, HASH_LENGTH, type Height, areEqual, toBytes, toFixedBytes, toUnsigned } from "./bytes.js";
import { check } from "./errors.js";
import { type Query, verify } from "./index.js";
import { decodeList, decodeNumber } from "./rlp.js";

const ACCOUNTS = 1;
const ADDRESS_LENGTH = 20;
const WORD_LENGTH = 32;
const NONCE_LENGTH = 8;

/** The number of a storage slot, or its 32 bytes. */
export type Slot = bigint | number | Bytes;

/** An account without its code and storage. */
export interface Account {
  nonce: bigint;
  /** In wei. */
  balance: bigint;
  /** The Keccak-256 hash of its code, which is that of no bytes if it has none. */
  codeHash: Uint8Array;
}

/** The key of an account, which is also the prefix of all its slots' keys. */
export function accountKey(address: Bytes): Uint8Array {
  return concatBytes(Uint8Array.of(ACCOUNTS), toFixedBytes(address, ADDRESS_LENGTH, "the address"));
}

export function slotKey(address: Bytes, slot: Slot): Uint8Array {
  if (typeof slot !== "bigint" && typeof slot !== "number") {
    return concatBytes(accountKey(address), toFixedBytes(slot, WORD_LENGTH, "a slot that is not a number"));
  }
  const digits = toUnsigned(slot, 8 * WORD_LENGTH, "the slot").toString(16);
  return concatBytes(accountKey(address), hexToBytes(digits.padStart(2 * WORD_LENGTH, "0")));
}

/** Decodes the value of an account's key. */
export function decodeAccount(value: Bytes): Account {
  const fields = decodeList(toBytes(value, "the value")) ?? [];
  const nonce = decodeNumber(fields[0], NONCE_LENGTH);
  const balance = decodeNumber(fields[1], WORD_LENGTH);
  const codeHash = fields[2];
  const noCode = keccak_256(new Uint8Array());
  // An account without code leaves the hash out, so that it has one encoding.
  const isOfCode = (hash: Uint8Array): boolean =>
    hash.length === HASH_LENGTH && !areEqual(hash, noCode) && hash.some((byte) => byte > 0);
  const hasValidRest = fields.length <= 3 && (codeHash === undefined || isOfCode(codeHash));
  check(nonce !== null && balance !== null && hasValidRest, "Malformed", "the value is not that of an account");
  return { nonce, balance, codeHash: codeHash ?? noCode };
}

/** Decodes the value of a slot's key. */
export function decodeSlot(value: Bytes): bigint {
  const number = decodeNumber(toBytes(value, "the value"), WORD_LENGTH);
  check(number !== null && number > 0n, "Malformed", "the value is not that of a slot");
  return number;
}

/** Checks a proof of an account, as of block `at` or else of the digest's own. Null means that it does not exist. */
export function verifyAccount(proof: Bytes, digest: Bytes, address: Bytes, at?: Height): Account | null {
  const { value } = verify(proof, digest, accountKey(address), pointQuery(at));
  return value === null ? null : decodeAccount(value);
}

/** Checks a proof of a slot, as of block `at` or else of the digest's own. A slot that is absent is zero. */
export function verifySlot(proof: Bytes, digest: Bytes, address: Bytes, slot: Slot, at?: Height): bigint {
  const { value } = verify(proof, digest, slotKey(address, slot), pointQuery(at));
  return value === null ? 0n : decodeSlot(value);
}

function pointQuery(at: Height | undefined): Query {
  return at === undefined ? { kind: "latest" } : { kind: "at", height: at };
}
