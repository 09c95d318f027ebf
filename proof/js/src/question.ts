// What a proof is asked, and what it has answered so far.

import { bytesToHex, concatBytes } from "@noble/hashes/utils.js";

import { type Bytes, type Height, type Key, MAX_KEY_LENGTH, U64_MAX, toBytes, toUnsigned } from "./bytes.js";
import { isArray, isObject, u64s, withLength } from "./bytes.js";
import { VerifyError, check, checkForm } from "./errors.js";
import type { Params } from "./params.js";
import type { Reader } from "./reader.js";

const MAX_ASKED_KEYS = 1024;

/** What is asked about each key. */
export type Query =
  /** Its value in the state that the digest commits to. */
  | { kind: "latest" }
  /** Its value at the end of a block. */
  | { kind: "at"; height: Height }
  /** Every version written in the blocks `from` to `to`, both included. */
  | { kind: "history"; from: Height; to: Height };

/** One write to a key. */
export interface Version {
  height: bigint;
  /** Null for a delete. */
  value: Uint8Array | null;
}

/** What a valid proof shows of one key. */
export interface Answer {
  /** The value asked for, or null if the key is absent. For a history, the value of its last version. */
  value: Uint8Array | null;
  /** For a history, all its versions, oldest first. Otherwise the one in force, if there is one. */
  versions: Version[];
}

/** What every part of one pass over a proof shares. */
export interface Context {
  reader: Reader;
  params: Params;
  question: Question;
}

/** The heights that a query is about. */
export class Heights {
  /** Null for a point query. */
  readonly from: bigint | null = null;
  readonly to: bigint = U64_MAX;
  private readonly kind: number = 0;

  constructor(query: Query) {
    // The caller may have no type checker, and a query that is misspelt must not pass for the latest value.
    check(isObject(query), "InvalidQuestion", "the query must be an object");
    switch (query.kind) {
      case "latest":
        break;
      case "at":
        this.kind = 1;
        this.to = toUnsigned(query.height, 64, "the height");
        break;
      case "history":
        this.kind = 2;
        this.from = toUnsigned(query.from, 64, "the history's first height");
        this.to = toUnsigned(query.to, 64, "the history's last height");
        check(this.from <= this.to, "InvalidQuestion", "the history ends before it starts");
        break;
      default:
        throw new VerifyError("InvalidQuestion", 'the kind of query must be "latest", "at" or "history"');
    }
  }

  get isPoint(): boolean {
    return this.from === null;
  }

  /** `from` for a history, and `to` for a point query. */
  get lowest(): bigint {
    return this.from ?? this.to;
  }

  matches(height: bigint): boolean {
    return (this.from ?? 0n) <= height && height <= this.to;
  }

  /** Whether this is a history, and nothing below `height` matters to it. */
  startAtOrAbove(height: bigint): boolean {
    return this.from !== null && height <= this.from;
  }

  /** The start of the tag's message, where Latest has the kind `firstKind`. */
  tagMessage(firstKind: number): Uint8Array {
    return concatBytes(Uint8Array.of(firstKind + this.kind), u64s(this.from ?? 0n, this.kind === 0 ? 0n : this.to));
  }
}

/** The rules that differ between a question about some keys and one about a key range. */
export abstract class Question {
  /** The versions that have answered for each key, in the order shown. */
  protected readonly shown = new Map<Key, Version[]>();

  constructor(readonly heights: Heights) {}

  abstract tagMessage(): Uint8Array;

  /** Reads an item's key. */
  abstract readKey(reader: Reader): Key;

  /** Sorted. */
  abstract pendingKeys(): Key[];

  /** Whether an item answers, in a group or run that is opened for `keys`. */
  abstract isAnsweredBy(keys: Key[], key: Key, height: bigint): boolean;

  /** Whether a run that is opened for `keys` opens this key's version tree, if its heights matter. */
  abstract wantsOlderVersions(keys: Key[], key: Key): boolean;

  /** Whether nothing older matters, once the proof has shown everything from height `lowest` up. */
  isSettledAt(lowest: bigint): boolean {
    return this.heights.startAtOrAbove(lowest) || this.pendingKeys().length === 0;
  }

  noteAnswer(key: Key, version: Version): void {
    const versions = this.shown.get(key) ?? [];
    versions.push(version);
    this.shown.set(key, versions);
  }

  answer(key: Key, params: Params): Answer {
    let versions = [...(this.shown.get(key) ?? [])].sort((a, b) => Number(a.height - b.height));
    if (this.heights.isPoint) {
      versions = versions.slice(-1).filter((version) => version.value !== null || params.eras === null);
    }
    return { value: versions.at(-1)?.value ?? null, versions };
  }
}

/** A question about one key or a list of keys. */
export class KeysQuestion extends Question {
  /** Sorted, and each once. */
  private readonly asked: Key[];

  constructor(keys: readonly Bytes[], query: Query) {
    super(new Heights(query));
    const isList = isArray(keys) && keys.length >= 1 && keys.length <= MAX_ASKED_KEYS;
    check(isList, "InvalidQuestion", "a proof is about an array of 1 to 1,024 keys");
    this.asked = [...new Set(Array.from(keys, toKey))].sort();
  }

  tagMessage(): Uint8Array {
    return concatBytes(this.heights.tagMessage(0), ...this.asked.map(withLength));
  }

  readKey(reader: Reader): Key {
    const position = this.asked.length > 1 ? reader.size(MAX_ASKED_KEYS) : 0;
    const reference = this.asked[position];
    checkForm(reference !== undefined, "an item has no such reference key");
    const key = readRelativeKey(reader, reference);
    checkForm(position === Math.max(countNotAbove(this.asked, key) - 1, 0), "an item has the wrong reference key");
    return key;
  }

  pendingKeys(): Key[] {
    return this.heights.isPoint ? this.asked.filter((key) => !this.shown.has(key)) : this.asked;
  }

  isAnsweredBy(keys: Key[], key: Key, height: bigint): boolean {
    return hasKey(keys, key) && this.heights.matches(height);
  }

  wantsOlderVersions(keys: Key[], key: Key): boolean {
    return hasKey(keys, key);
  }
}

export function toKey(input: Bytes): Key {
  const bytes = toBytes(input, "a key");
  check(bytes.length >= 1 && bytes.length <= MAX_KEY_LENGTH, "InvalidQuestion", "a key has 1 to 1,024 bytes");
  return bytesToHex(bytes);
}

/** How many of the sorted `keys` are below `key`. */
export function countBelow(keys: Key[], key: Key): number {
  let low = 0;
  let high = keys.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((keys[middle] ?? key) < key) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function countNotAbove(keys: Key[], key: Key): number {
  return countBelow(keys, key) + Number(hasKey(keys, key));
}

export function hasKey(keys: Key[], key: Key): boolean {
  return keys[countBelow(keys, key)] === key;
}

export function readRelativeKey(reader: Reader, reference: Key): Key {
  const shared = reader.size(reference.length / 2);
  const rest = bytesToHex(reader.bytes(reader.size(MAX_KEY_LENGTH - shared)));
  const sharesMore = rest !== "" && reference.startsWith(rest.slice(0, 2), 2 * shared);
  checkForm(!sharesMore, "a key does not share all it can with its reference key");
  return reference.slice(0, 2 * shared) + rest;
}
