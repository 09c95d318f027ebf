// A light client of the reference validator: its finality certificates and `colestore_getProof`. See docs/node.md.

import { ed25519 } from "@noble/curves/ed25519.js";
import { keccak_256 } from "@noble/hashes/sha3.js";
import { bytesToHex, concatBytes, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";

import { type Bytes, HASH_LENGTH, type Height, areEqual, fromBigEndian } from "./bytes.js";
import { isArray, isObject, toBytes, toFixedBytes, toUnsigned } from "./bytes.js";
import { check } from "./errors.js";
import { type Account, type Slot, verifyAccount, verifySlot } from "./evm.js";
import { Reader } from "./reader.js";
import { decodeList, decodeNumber } from "./rlp.js";

const PUBLIC_KEY_LENGTH = 32;
const SIGNATURE_LENGTH = 64;

/** Positions in a header's list. */
const STATE_ROOT = 3;
const NUMBER = 8;
const TIMESTAMP = 11;

/** All that a light client must be given by someone whom it trusts. */
export interface Chain {
  genesisHash: Bytes;
  /** The public keys of all validators, in any order. */
  validators: readonly Bytes[];
}

/** The result of `colestore_getCertificate`. */
export interface CertifiedHeader {
  header: Bytes;
  certificate: Bytes;
}

/** The result of `colestore_getProof`. Its other fields are not signed, so they are not read. */
export interface StateProof extends CertifiedHeader {
  accountProof: Bytes;
  storageProofs: readonly Bytes[];
}

/** A header that the validators have signed as final. It stays valid for ever, so check its age. */
export interface FinalHeader {
  hash: Uint8Array;
  number: bigint;
  /** In seconds since 1970. */
  timestamp: bigint;
  /** The store's digest. */
  stateRoot: Uint8Array;
}

/** What `colestore_getProof` was asked. */
export interface StateQuestion {
  address: Bytes;
  slots?: readonly Slot[];
  /** The block asked about. Leave it out for `latest`. */
  at?: Height;
}

export interface VerifiedState {
  header: FinalHeader;
  /** Null if the account does not exist. */
  account: Account | null;
  /** The value of each slot asked about. */
  slots: bigint[];
}

/** Checks that more than two thirds of the chain's validators have signed this header as final. */
export function verifyCertificate(certified: CertifiedHeader, chain: Chain): FinalHeader {
  const genesisHash = toFixedBytes(chain.genesisHash, HASH_LENGTH, "the genesis hash");
  const validators = sortedValidators(chain.validators);
  check(isObject(certified), "Malformed", "the answer is not an object");
  const header = decodeHeader(toBytes(certified.header, "the header", "Malformed"));
  const certificate = toBytes(certified.certificate, "the certificate", "Malformed");

  const reader = new Reader(certificate, "certificate");
  // The epoch, the view and the parent's view matter only in that they are signed.
  for (let field = 0; field < 3; field++) reader.varint();
  check(areEqual(reader.hash(), header.hash), "WrongCertificate", "the certificate is for another header");
  const namespace = concatBytes(utf8ToBytes("colestore-node"), genesisHash, utf8ToBytes("_FINALIZE"));
  const message = concatBytes(Uint8Array.of(namespace.length), namespace, certificate.subarray(0, reader.offset));

  for (const signer of readSigners(reader, validators)) {
    const isValid = ed25519.verify(reader.bytes(SIGNATURE_LENGTH), message, signer, { zip215: true });
    check(isValid, "WrongCertificate", "a signature is wrong, or is for another chain");
  }
  reader.finish();
  return header;
}

/** Checks the result of `colestore_getProof`: its certificate, and then its proofs against the certified header. */
export function verifyState(proof: StateProof, chain: Chain, question: StateQuestion): VerifiedState {
  const header = verifyCertificate(proof, chain);
  const { address, slots = [] } = question;
  const asked = question.at === undefined ? header.number : toUnsigned(question.at, 64, "the block asked about");
  check(asked <= header.number, "OtherQuestion", `the header is that of block ${header.number}, before ${asked}`);
  const at = asked === header.number ? undefined : asked;

  const { accountProof, storageProofs } = proof;
  const hasAll = isArray(storageProofs) && storageProofs.length === slots.length;
  check(hasAll, "OtherQuestion", "the answer does not have one proof for each slot");
  return {
    header,
    account: verifyAccount(accountProof, header.stateRoot, address, at),
    slots: slots.map((slot, position) =>
      verifySlot(storageProofs[position] ?? "", header.stateRoot, address, slot, at),
    ),
  };
}

/** The public keys in the order that numbers the validators. */
function sortedValidators(validators: readonly Bytes[]): Uint8Array[] {
  check(isArray(validators) && validators.length > 0, "InvalidQuestion", "the chain needs an array of validators");
  const keys = validators.map((key) => bytesToHex(toFixedBytes(key, PUBLIC_KEY_LENGTH, "a validator's public key")));
  check(new Set(keys).size === keys.length, "InvalidQuestion", "the chain names a validator twice");
  return keys.sort().map((key) => hexToBytes(key));
}

function decodeHeader(encoded: Uint8Array): FinalHeader {
  const fields = decodeList(encoded) ?? [];
  const stateRoot = fields[STATE_ROOT];
  const number = decodeNumber(fields[NUMBER], 8);
  const timestamp = decodeNumber(fields[TIMESTAMP], 8);
  const isHeader = stateRoot?.length === HASH_LENGTH && number !== null && timestamp !== null;
  check(isHeader, "Malformed", "the header is not an Ethereum header in RLP");
  return { hash: keccak_256(encoded), number, timestamp, stateRoot };
}

/** Reads who has signed, up to the first signature. They must be a quorum. */
function readSigners(reader: Reader, validators: Uint8Array[]): Uint8Array[] {
  const count = validators.length;
  const isForThese = fromBigEndian(reader.bytes(8)) === BigInt(count);
  check(isForThese, "WrongCertificate", `the certificate is not for a chain of ${count} validators`);
  const bitmap = fromBigEndian(Uint8Array.from(reader.bytes(Math.ceil(count / 8))).reverse());
  const signers = validators.filter((_, number) => ((bitmap >> BigInt(number)) & 1n) === 1n);
  const isConsistent = bitmap >> BigInt(count) === 0n && reader.varint() === BigInt(signers.length);
  check(isConsistent, "Malformed", "the certificate is malformed: its signers do not match its signatures");
  const quorum = count - Math.floor((count - 1) / 3);
  check(signers.length >= quorum, "WrongCertificate", `only ${signers.length} of ${count} validators have signed`);
  return signers;
}
