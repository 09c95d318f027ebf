// A question about a range of keys, and the page of it that one proof covers.

import { bytesToHex, concatBytes, hexToBytes } from "@noble/hashes/utils.js";

import { type Bytes, type Key, MAX_KEY_LENGTH, isObject, toBytes, withLength } from "./bytes.js";
import { check, checkForm } from "./errors.js";
import type { Params } from "./params.js";
import { type Answer, Heights, type Query, Question, readRelativeKey } from "./question.js";
import type { Reader } from "./reader.js";

const MISSING_BOUND = Uint8Array.of(0xff, 0xff);

/** Links and eras are chosen as for one key that is always pending. No entry has this key. */
const ALWAYS_PENDING = "";

/** The keys from `start` up to, but not including, `end`. With a null `end`, every key from `start` on. */
export interface KeyRange<B = Bytes> {
  start: B;
  end: B | null;
}

export interface KeyAnswer extends Answer {
  key: Uint8Array;
}

/** What a valid proof shows of a key range: all of it, or its first part. */
export interface KeyPage {
  /** Each key that has a value, in order. For a history, each key that was written or deleted at those heights. */
  answers: KeyAnswer[];
  /** The keys that the proof says nothing about, because it ended early. There can be a rest even without answers. */
  rest: KeyRange<Uint8Array> | null;
}

/** The keys that start with `prefix`. An empty prefix gives every key. */
export function prefixRange(prefix: Bytes): KeyRange<Uint8Array> {
  const start = Uint8Array.from(toBytes(prefix, "the prefix"));
  let length = start.length;
  while (start[length - 1] === 0xff) length--;
  const end = start.slice(0, length).map((byte, at) => (at === length - 1 ? byte + 1 : byte));
  return { start, end: length > 0 ? end : null };
}

export class PageQuestion extends Question {
  private readonly low: Key;
  private readonly high: Key | null;
  private next: Key | null = null;
  /** The key of the item read last. */
  private reference: Key;
  private showsNext = false;
  private showsKeyInPage = false;

  constructor(range: KeyRange, query: Query) {
    super(new Heights(query));
    check(isObject(range), "InvalidQuestion", "the key range must be an object with a start and an end");
    this.low = toBound(range.start, "the key range's start");
    this.high = range.end === null ? null : toBound(range.end, "the key range's end, unless it is null,");
    check(this.high === null || this.low <= this.high, "InvalidQuestion", "the key range ends before it starts");
    this.reference = this.low;
  }

  /** Reads the key at which the proof ends early, if it does. */
  readNext(reader: Reader): void {
    const next = reader.bytes(reader.size(MAX_KEY_LENGTH));
    this.next = next.length > 0 ? bytesToHex(next) : null;
  }

  sideOf(key: Key): "below" | "in" | "above" {
    const end = this.next ?? this.high;
    if (key < this.low) return "below";
    return end !== null && key >= end ? "above" : "in";
  }

  tagMessage(): Uint8Array {
    const bounds = [this.low, this.high, this.next].map((key) => (key === null ? MISSING_BOUND : withLength(key)));
    return concatBytes(this.heights.tagMessage(3), ...bounds);
  }

  readKey(reader: Reader): Key {
    const key = readRelativeKey(reader, this.reference);
    this.reference = key;
    this.showsNext ||= key === this.next;
    this.showsKeyInPage ||= this.sideOf(key) === "in";
    return key;
  }

  pendingKeys(): Key[] {
    return [ALWAYS_PENDING];
  }

  isAnsweredBy(_keys: Key[], key: Key, height: bigint): boolean {
    const isOvertaken = this.heights.isPoint && (this.shown.get(key)?.at(-1)?.height ?? 0n) > height;
    return this.sideOf(key) === "in" && this.heights.matches(height) && !isOvertaken;
  }

  wantsOlderVersions(_keys: Key[], key: Key): boolean {
    return this.sideOf(key) === "in" && !(this.heights.isPoint && this.shown.has(key));
  }

  /** What the proof has shown, once all of it has been read. */
  page(params: Params): KeyPage {
    const keys = [...this.shown.keys()].sort();
    const all = keys.map((key) => ({ key: hexToBytes(key), ...this.answer(key, params) }));
    const answers = all.filter((answer) => answer.value !== null || !this.heights.isPoint);
    const { next, high } = this;
    if (next === null) return { answers, rest: null };
    const isBetweenKeys = this.showsKeyInPage && this.showsNext && (high === null || next < high);
    checkForm(isBetweenKeys, "it ends early, but not between two stored keys of the range");
    return { answers, rest: { start: hexToBytes(next), end: high === null ? null : hexToBytes(high) } };
  }
}

function toBound(input: Bytes, name: string): Key {
  const bytes = toBytes(input, name);
  check(bytes.length <= MAX_KEY_LENGTH + 1, "InvalidQuestion", `${name} must have at most 1,025 bytes`);
  return bytesToHex(bytes);
}
