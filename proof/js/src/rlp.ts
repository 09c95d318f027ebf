// The little that accounts and headers need of Ethereum's RLP.

import { RLP } from "@ethereumjs/rlp";

import { areEqual, fromBigEndian } from "./bytes.js";

/** The items of a list of byte strings in its one valid encoding. Null for anything else. */
export function decodeList(encoded: Uint8Array): Uint8Array[] | null {
  let list;
  try {
    list = RLP.decode(encoded);
  } catch {
    return null;
  }
  if (!Array.isArray(list) || !list.every((item) => item instanceof Uint8Array)) return null;
  return areEqual(RLP.encode(list), encoded) ? list.map((item) => new Uint8Array(item)) : null;
}

/** A big-endian number of at most `maxLength` bytes, without leading zeros. Null for anything else. */
export function decodeNumber(bytes: Uint8Array | undefined, maxLength: number): bigint | null {
  return bytes === undefined || bytes.length > maxLength || bytes[0] === 0 ? null : fromBigEndian(bytes);
}
