// Bytes and integers, as callers give them and as hashes take them.

import { bytesToHex, concatBytes, hexToBytes, isBytes } from "@noble/hashes/utils.js";

import { type Reason, check } from "./errors.js";

/** Bytes, or their hex digits after `0x`. For a key that is text, use `new TextEncoder().encode(text)`. */
export type Bytes = Uint8Array | string;

/** The number of a block. Use a `bigint` above 2^53 − 1. */
export type Height = bigint | number;

/** A key in lower-case hex. These compare as their bytes do, and can be the keys of a `Map`. */
export type Key = string;

export const U64_MAX = 2n ** 64n - 1n;
export const HASH_LENGTH = 32;
export const MAX_KEY_LENGTH = 1024;

/** For arguments whose declared type a caller without a type checker, or a server, may not keep to. */
export function isObject(input: unknown): boolean {
  return typeof input === "object" && input !== null;
}

export function isArray(input: unknown): boolean {
  return Array.isArray(input);
}

export function toBytes(input: Bytes, name: string, reason: Reason = "InvalidQuestion"): Uint8Array {
  if (isBytes(input)) return input;
  const isHex = typeof input === "string" && input.length % 2 === 0 && /^0x[0-9a-f]*$/i.test(input);
  check(isHex, reason, `${name} must be a Uint8Array, or 0x and an even number of hex digits`);
  return hexToBytes(input.slice(2));
}

export function toFixedBytes(input: Bytes, length: number, name: string): Uint8Array {
  const bytes = toBytes(input, name);
  check(bytes.length === length, "InvalidQuestion", `${name} must have ${length} bytes, not ${bytes.length}`);
  return bytes;
}

export function toUnsigned(input: bigint | number, bits: number, name: string): bigint {
  const isWhole = typeof input === "bigint" || Number.isSafeInteger(input);
  const isValid = isWhole && input >= 0 && input < 2n ** BigInt(bits);
  check(isValid, "InvalidQuestion", `${name} must be a whole number from 0 to 2^${bits} − 1`);
  return BigInt(input);
}

export function areEqual(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, at) => byte === b[at]);
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function fromBigEndian(bytes: Uint8Array): bigint {
  return BigInt(`0x0${bytesToHex(bytes)}`);
}

export function littleEndian(number: number, length: 2 | 4): Uint8Array {
  return Uint8Array.from({ length }, (_, at) => number >>> (8 * at));
}

/** The numbers as `u64`, one after the other. */
export function u64s(...numbers: bigint[]): Uint8Array {
  const bytes = new Uint8Array(8 * numbers.length);
  const view = viewOf(bytes);
  for (const [at, number] of numbers.entries()) view.setBigUint64(8 * at, number, true);
  return bytes;
}

/** `u16 key length ‖ key`. */
export function withLength(key: Key): Uint8Array {
  return concatBytes(littleEndian(key.length / 2, 2), hexToBytes(key));
}
