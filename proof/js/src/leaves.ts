// Reads the leaves that a run shows, and checks that they are exactly those that the question calls for.

import type { Key } from "./bytes.js";
import { checkComplete, checkForm } from "./errors.js";
import { PageQuestion } from "./key-range.js";
import { Domain } from "./params.js";
import { readPath } from "./paths.js";
import { type Context, countBelow, countNotAbove, hasKey } from "./question.js";
import { encodeSubtree, readHidden, readItem, readVersionTree } from "./trees.js";

interface Leaf {
  position: bigint;
  key: Key;
  hash: Uint8Array;
}

/** Reads a run of `count` leaves that is opened for `keys`, and returns its root. */
export function readLeaves(context: Context, count: bigint, keys: Key[]): Uint8Array {
  const { question } = context;
  const leaves: Leaf[] = [];
  let last = readStretch(context, count, keys, leaves);
  if (question instanceof PageQuestion) {
    checkLeavesOfPage(leaves, count, question);
  } else {
    while (last.position < count - 1n && countNotAbove(keys, last.key) < keys.length) {
      last = readStretch(context, count, keys, leaves);
    }
    checkLeavesOfKeys(leaves, keys);
  }
  return readPath(context, Domain.Branch, count, new Map(leaves.map((leaf) => [leaf.position, leaf.hash])));
}

/** Appends a stretch to `leaves`, and returns its last leaf. */
function readStretch(context: Context, count: bigint, keys: Key[], leaves: Leaf[]): Leaf {
  const [first, end] = context.reader.span();
  const before = leaves.at(-1);
  checkForm(first < end && end <= count, "a stretch of leaves is empty or outside its run");
  checkForm(before === undefined || first > before.position + 1n, "two stretches touch or are out of order");
  for (let position = first; ; position++) {
    const leaf = readLeaf(context, position, keys);
    leaves.push(leaf);
    if (position + 1n === end) return leaf;
  }
}

function readLeaf(context: Context, position: bigint, keys: Key[]): Leaf {
  const { reader, params, question } = context;
  const { key, height, version } = readItem(context, keys);
  const hasVersionTree = reader.byte();
  checkForm(hasVersionTree <= 1, "a leaf has an unknown form");
  const message = [version, Uint8Array.of(hasVersionTree)];
  if (hasVersionTree === 1) {
    const isOpened = height > question.heights.lowest && question.wantsOlderVersions(keys, key);
    message.push(encodeSubtree(isOpened ? readVersionTree(context, key) : readHidden(context, reader.byte())));
  }
  return { position, key, hash: params.hash(Domain.Leaf, ...message) };
}

function checkLeavesOfKeys(leaves: Leaf[], keys: Key[]): void {
  for (const [at, leaf] of leaves.entries()) {
    // The run's start stands for the leaf before the first.
    const before = leaves[at - 1] ?? { position: -1n, key: "" };
    const after = leaves[at + 1];
    checkForm(before.key < leaf.key, "the keys of a run's leaves do not rise");
    const hasKeyBefore = countNotAbove(keys, before.key) < countBelow(keys, leaf.key);
    const hasKeyAfter = countNotAbove(keys, leaf.key) < (after ? countBelow(keys, after.key) : keys.length);
    checkComplete(!hasKeyBefore || leaf.position === before.position + 1n, "a run's leaves leave room for a key");
    checkForm(hasKeyBefore || hasKeyAfter || hasKey(keys, leaf.key), "it shows a leaf that it does not need");
  }
}

function checkLeavesOfPage(leaves: Leaf[], count: bigint, question: PageQuestion): void {
  for (const [at, { position, key }] of leaves.entries()) {
    const side = question.sideOf(key);
    if (at === 0) checkComplete(side === "below" || position === 0n, "a run's leaves start too late");
    else checkForm(side !== "below", "it shows a leaf that it does not need");
    if (at === leaves.length - 1)
      checkComplete(side === "above" || position === count - 1n, "a run's leaves end too soon");
    else checkForm(side !== "above", "it shows a leaf that it does not need");
  }
}
