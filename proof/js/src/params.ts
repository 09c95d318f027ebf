// The consensus parameters, and the hashes and ranks that they choose. See docs/digest.md.

import { blake3 } from "@noble/hashes/blake3.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";

import { HASH_LENGTH, U64_MAX, viewOf } from "./bytes.js";
import { checkForm } from "./errors.js";
import type { Reader } from "./reader.js";

/** The domains that a verifier hashes in. */
export enum Domain {
  Value = 1,
  Entry = 2,
  Tombstone = 3,
  Node = 4,
  Leaf = 5,
  Branch = 6,
  Link = 7,
  Digest = 10,
  Question = 11,
  Key = 12,
  Bucket = 13,
  Pair = 14,
  Run = 16,
  Bottom = 17,
  Era = 18,
  Past = 19,
  Compact = 20,
}

export const ZERO = new Uint8Array(HASH_LENGTH);

const BLAKE3 = 1;
const SHA256 = 2;
const BLAKE3_KEY_START = utf8ToBytes("colestore commitment v1 domain ");
const BLAKE3_BLOCK = 64;
const RANK_BITS = 24;

/** What a verifier needs of the parameters that only `compact` has. */
export interface EraParams {
  bucketSize: number;
  fingerprintBits: number;
}

export class Params {
  readonly encoded: Uint8Array;
  readonly fanout: number;
  readonly maxChunkFanout: number;
  /** Null under `classic`. */
  readonly eras: EraParams | null;
  private readonly hashFunction: number;
  private readonly chunkFanout: number;

  constructor(reader: Reader, isCompact: boolean) {
    this.encoded = reader.bytes(isCompact ? 19 : 14);
    const view = viewOf(this.encoded);
    this.hashFunction = within(view.getUint8(0), BLAKE3, SHA256, "hash function");
    const groupSize = within(view.getUint32(1, true), 1, 2 ** 24, "group size");
    within(view.getUint32(5, true), 1, 2 ** 30, "limit on a group's bytes");
    const sizeRatio = within(view.getUint8(9), 2, 64, "size ratio");
    within(view.getUint8(10), 0, sizeRatio, "merge delay");
    this.fanout = within(view.getUint8(11), 2, 32, "fanout");
    this.chunkFanout = view.getUint8(12);
    checkForm([2, 4, 8, 16].includes(this.chunkFanout), "its chunk fanout is out of range");
    this.maxChunkFanout = within(view.getUint8(13), this.chunkFanout + 1, 64, "maximum chunk fanout");
    this.eras = isCompact ? eraParams(view, groupSize) : null;
  }

  /** `H(domain, message)`, where the message is `parts` joined. */
  hash(domain: Domain, ...parts: Uint8Array[]): Uint8Array {
    const domainByte = Uint8Array.of(domain);
    if (this.hashFunction === SHA256) return sha256(concatBytes(domainByte, ...parts));
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    const padding = domain === Domain.Value ? 0 : Math.ceil(length / BLAKE3_BLOCK) * BLAKE3_BLOCK - length;
    return blake3(concatBytes(...parts, new Uint8Array(padding)), { key: concatBytes(BLAKE3_KEY_START, domainByte) });
  }

  rank(entryHash: Uint8Array): number {
    const fingerprint = entryHash.reduce((sum, byte) => (2n * sum + gear(byte)) & U64_MAX, 0n);
    const leadingZeros = Math.clz32(Number(fingerprint >> 32n));
    const bitsPerRank = 31 - Math.clz32(this.chunkFanout);
    return Math.floor(Math.min(leadingZeros, RANK_BITS) / bitsPerRank);
  }
}

function eraParams(view: DataView, groupSize: number): EraParams {
  within(view.getUint8(14), 2, 64, "era ratio");
  within(view.getUint16(15, true) * groupSize, 1, 2 ** 28, "minimum era length");
  return {
    bucketSize: within(view.getUint8(17), 1, 64, "bucket size"),
    fingerprintBits: within(view.getUint8(18), 1, 16, "number of fingerprint bits"),
  };
}

function within(value: number, min: number, max: number, name: string): number {
  checkForm(min <= value && value <= max, `its ${name} is out of range`);
  return value;
}

/** Output `index` of SplitMix64. */
function gear(index: number): bigint {
  let word = (BigInt(index + 1) * 0x9e3779b97f4a7c15n) & U64_MAX;
  word = ((word ^ (word >> 30n)) * 0xbf58476d1ce4e5b9n) & U64_MAX;
  word = ((word ^ (word >> 27n)) * 0x94d049bb133111ebn) & U64_MAX;
  return word ^ (word >> 31n);
}
