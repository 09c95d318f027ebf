// Reads items, and the opened part of an RS-tree or a version tree.

import { concatBytes, hexToBytes } from "@noble/hashes/utils.js";

import { type Key, littleEndian, u64s } from "./bytes.js";
import { checkComplete, checkForm } from "./errors.js";
import { PageQuestion } from "./key-range.js";
import { Domain } from "./params.js";
import { type Context, type Heights, countBelow } from "./question.js";

const MAX_VALUE_LENGTH = 2 ** 24;
/** A longer value enters its version as a hash. */
const MAX_SHORT_VALUE = 64;
const MAX_LEVEL = 66;
/** The lowest first byte of a hidden subtree. */
const HIDDEN = 128;
/** Under `compact`, a hidden subtree's level and rank share a byte if both are below this. */
const SHORT_FORM_LIMIT = 11;
const LONG_FORM = 255;
/** The cell of all that is above a page. */
const ABOVE_PAGE = 2 ** 52;

export interface Item {
  key: Key;
  height: bigint;
  isDelete: boolean;
  /** The bytes that entries and leaves hash. */
  version: Uint8Array;
}

export interface Subtree {
  level: number;
  rank: number;
  hash: Uint8Array;
}

/** Gives the entries of a tree their cells, from left to right. */
interface Cells {
  of(item: Item): number;
  /** The cell of the tree's end. */
  last: number;
}

export function encodeSubtree({ level, rank, hash }: Subtree): Uint8Array {
  return concatBytes(Uint8Array.of(level, rank), hash);
}

/** Reads an item of a group or run that is opened for `keys`, and notes it if it answers. */
export function readItem({ reader, params, question }: Context, keys: Key[]): Item {
  const key = question.readKey(reader);
  const height = reader.varint();
  const code = reader.size(MAX_VALUE_LENGTH + 1);
  const length = Math.max(code - 1, 0);
  const isLong = length > MAX_SHORT_VALUE;
  let body: Uint8Array;
  if (question.isAnsweredBy(keys, key, height)) {
    const value = reader.bytes(length);
    // A copy, so that the answer does not change with the caller's buffer.
    question.noteAnswer(key, { height, value: code === 0 ? null : new Uint8Array(value) });
    body = isLong ? params.hash(Domain.Value, value) : value;
  } else {
    body = isLong ? reader.hash() : reader.bytes(length);
  }
  const lengths = [littleEndian(key.length / 2, 2), littleEndian(code, 4)];
  return { key, height, isDelete: code === 0, version: concatBytes(u64s(height), ...lengths, hexToBytes(key), body) };
}

/** Reads the rest of a hidden subtree. */
export function readHidden({ reader, params }: Context, firstByte: number): Subtree {
  checkForm(firstByte >= HIDDEN, "it opens a version tree that it does not need");
  const code = firstByte - HIDDEN;
  if (params.eras === null) return { level: code, rank: reader.byte(), hash: reader.hash() };
  if (firstByte === LONG_FORM) {
    const subtree = { level: reader.byte(), rank: reader.byte(), hash: reader.hash() };
    checkForm(Math.max(subtree.level, subtree.rank) >= SHORT_FORM_LIMIT, "a hidden subtree is not in its short form");
    return subtree;
  }
  checkForm(code < SHORT_FORM_LIMIT ** 2, "a hidden subtree has an unknown form");
  return { level: Math.floor(code / SHORT_FORM_LIMIT), rank: code % SHORT_FORM_LIMIT, hash: reader.hash() };
}

export function readGroup(context: Context): Subtree {
  const { question } = context;
  const keys = question.pendingKeys();
  const cells = question instanceof PageQuestion ? cellsOfPage(question) : cellsOfKeys(question.heights, keys);
  return new TreeReader(context, keys, cells).read();
}

export function readVersionTree(context: Context, key: Key): Subtree {
  return new TreeReader(context, [key], cellsOfKeys(context.question.heights, [key])).read();
}

/** 0 if an entry is before its own key, 1 if it is inside, and 2 if it is after. */
function place(heights: Heights, height: bigint): number {
  if (height > heights.to) return 2;
  return Number(heights.from !== null && height >= heights.from);
}

function cellsOfKeys(heights: Heights, keys: Key[]): Cells {
  const of = ({ key, height }: Item): number => {
    const below = countBelow(keys, key);
    return 2 * below + (keys[below] === key ? place(heights, height) : 0);
  };
  return { of, last: 2 * keys.length };
}

function cellsOfPage(question: PageQuestion): Cells {
  let lastKey: Key | null = null;
  let keysShown = 0;
  const of = ({ key, height }: Item): number => {
    const side = question.sideOf(key);
    if (side !== "in") return side === "below" ? 0 : ABOVE_PAGE;
    if (key !== lastKey) keysShown++;
    lastKey = key;
    return 4 * keysShown + place(question.heights, height);
  };
  return { of, last: ABOVE_PAGE };
}

/** Reads one tree, and checks the three rules for cells as it goes. */
class TreeReader {
  private entries = 0;
  /** The cell of the entry shown last, or of the tree's start. */
  private cell = 0;
  /** Whether that entry is needed only if the next one has another cell. */
  private needsNext = false;
  /** Whether something was hidden since that entry. */
  private hasGap = false;

  constructor(
    private readonly context: Context,
    private readonly keys: Key[],
    private readonly cells: Cells,
  ) {}

  read(): Subtree {
    const root = this.subtree(MAX_LEVEL + 1);
    this.stepTo(this.cells.last);
    return root;
  }

  private subtree(parentLevel: number): Subtree {
    const firstByte = this.context.reader.byte();
    const hidden = firstByte >= HIDDEN ? readHidden(this.context, firstByte) : null;
    checkForm((hidden?.level ?? firstByte) < parentLevel, "a node is not below its parent");
    this.hasGap ||= hidden !== null;
    return hidden ?? (firstByte === 0 ? this.entry() : this.node(firstByte));
  }

  private entry(): Subtree {
    const { params } = this.context;
    const item = readItem(this.context, this.keys);
    this.stepTo(this.cells.of(item));
    this.entries++;
    const hash = params.hash(item.isDelete ? Domain.Tombstone : Domain.Entry, item.version);
    return { level: 0, rank: params.rank(hash), hash };
  }

  private node(level: number): Subtree {
    const { reader, params } = this.context;
    const count = reader.byte();
    checkForm(count >= 2 && count <= params.maxChunkFanout, "a node has too few or too many children");
    const entriesBefore = this.entries;
    const message: Uint8Array[] = [Uint8Array.of(level, count)];
    let rank = 0;
    for (let at = 0; at < count; at++) {
      const child = this.subtree(level);
      message.push(encodeSubtree(child));
      rank = child.rank;
    }
    checkForm(this.entries > entriesBefore, "a node is opened for nothing");
    return { level, rank, hash: params.hash(Domain.Node, ...message) };
  }

  private stepTo(cell: number): void {
    const isSameEvenCell = cell === this.cell && cell % 2 === 0;
    checkComplete(!this.hasGap || isSameEvenCell, "a tree hides an entry that it must show");
    checkForm(cell >= this.cell && !(this.needsNext && isSameEvenCell), "it shows an entry that it does not need");
    this.cell = cell;
    this.needsNext = isSameEvenCell;
    this.hasGap = false;
  }
}
