// Reads the eras of a `compact` proof: their directories, their runs and the bottom runs beneath them.

import { type Key, U64_MAX, u64s, viewOf, withLength } from "./bytes.js";
import { checkComplete, checkForm } from "./errors.js";
import { PageQuestion } from "./key-range.js";
import { readLeaves } from "./leaves.js";
import { Domain, type EraParams, ZERO } from "./params.js";
import { type Row, readPath } from "./paths.js";
import type { Context } from "./question.js";

const FULL_BUCKET = 255;
const UNLIMITED = U64_MAX;

/** For each pending key that an era may have, the newest group that can have written it. */
type Bounds = Map<Key, bigint>;

interface Era {
  index: bigint;
  start: bigint;
  end: bigint;
  /** All that its hash covers but `older`. */
  message: Uint8Array[];
}

export class EraReader {
  private readonly keyHashes = new Map<Key, Uint8Array>();

  constructor(
    private readonly context: Context,
    private readonly eraParams: EraParams,
  ) {}

  /** Reads `eras`, and returns the open era's hash. */
  read(): Uint8Array {
    const { reader, params, question } = this.context;
    const open = this.era();
    let older: Uint8Array = ZERO;
    if (open.index > 0n) older = question.isSettledAt(open.start) ? reader.hash() : this.past(open.index - 1n);
    return params.hash(Domain.Era, ...open.message, older);
  }

  /** Reads the closed era, those of the retired eras that the question needs, and their path. */
  private past(retiredEras: bigint): Uint8Array {
    const { params, question } = this.context;
    const { to, lowest } = question.heights;
    const closed = this.endedEra();
    const retired: Row = new Map();
    let ceiling = retiredEras;
    for (let era = closed; era.start > lowest; ceiling = era.index) {
      era = this.endedEra();
      checkForm(era.index < ceiling && era.start <= to, "it shows an era that it does not need");
      checkComplete(era.index === ceiling - 1n || (retired.size === 0 && to < era.end), "an era is left out");
      retired.set(era.index, era.hash);
    }
    const retiredRoot = readPath(this.context, Domain.Pair, retiredEras, retired);
    return params.hash(Domain.Past, u64s(retiredEras), retiredRoot, closed.hash);
  }

  /** Reads a closed or retired era, and the bottom run beneath it. */
  private endedEra(): Era & { hash: Uint8Array } {
    const { reader, params, question } = this.context;
    const era = this.era();
    const keys = question.pendingKeys();
    const opensBottom = question.heights.isPoint && era.start <= question.heights.to && keys.length > 0;
    return { ...era, hash: params.hash(Domain.Era, ...era.message, opensBottom ? this.bottom(keys) : reader.hash()) };
  }

  private bottom(keys: Key[]): Uint8Array {
    const { reader, params } = this.context;
    const count = reader.varint();
    const bytes = reader.varint();
    return params.hash(Domain.Bottom, u64s(count, bytes), count === 0n ? ZERO : readLeaves(this.context, count, keys));
  }

  private era(): Era {
    const { reader, question } = this.context;
    const { heights } = question;
    const index = reader.varint();
    const firstGroup = reader.varint();
    const length = reader.varint();
    const buckets = reader.varint();
    const runs = reader.varint();
    const [start, end] = reader.span();
    checkForm(buckets >= 1n, "an era has no buckets");

    const isOpened = runs > 0n && start <= heights.to && !heights.startAtOrAbove(end);
    const bounds: Bounds = new Map(isOpened ? question.pendingKeys().map((key) => [key, UNLIMITED]) : []);
    const usesDirectory =
      isOpened && runs >= 2n && (heights.from ?? 0n) <= start && !(question instanceof PageQuestion);
    const shownBuckets = usesDirectory ? this.buckets(buckets, bounds) : new Map<bigint, Uint8Array>();
    const directoryRoot = readPath(this.context, Domain.Pair, runs === 0n ? 0n : buckets, shownBuckets);
    const runsRoot = readPath(this.context, Domain.Pair, runs, this.runs(runs, bounds));
    const header = u64s(index, firstGroup, length, buckets, runs, start, end);
    return { index, start, end, message: [header, directoryRoot, runsRoot] };
  }

  /** Reads the buckets of the keys in `bounds`, and lowers or removes their bounds. Returns the buckets' hashes. */
  private buckets(count: bigint, bounds: Bounds): Row {
    const { reader, params } = this.context;
    const slots = [...bounds.keys()].map((key) => ({ key, ...this.slot(key, count) }));
    const hashes: Row = new Map();
    // Null for a full bucket.
    let listed: Uint8Array | null = null;
    for (const { key, bucket, fingerprint } of slots.sort((a, b) => Number(a.bucket - b.bucket))) {
      if (!hashes.has(bucket)) {
        const size = reader.byte();
        checkForm(size === FULL_BUCKET || size <= 3 * this.eraParams.bucketSize, "a bucket is too large");
        listed = size === FULL_BUCKET ? null : reader.bytes(4 * size);
        hashes.set(bucket, params.hash(Domain.Bucket, Uint8Array.of(size), listed ?? new Uint8Array()));
      }
      const bound = listed === null ? UNLIMITED : groupListed(listed, fingerprint);
      if (bound === null) bounds.delete(key);
      else bounds.set(key, bound);
    }
    return hashes;
  }

  /** Where a key stands in a directory of `buckets` buckets. */
  private slot(key: Key, buckets: bigint): { bucket: bigint; fingerprint: number } {
    const hash = this.keyHashes.get(key) ?? this.context.params.hash(Domain.Key, withLength(key));
    this.keyHashes.set(key, hash);
    const view = viewOf(hash);
    return {
      bucket: (view.getBigUint64(0, true) * buckets) >> 64n,
      fingerprint: view.getUint16(8, true) % 2 ** this.eraParams.fingerprintBits,
    };
  }

  /** Reads the runs that the keys with a bound need, and returns their hashes. */
  private runs(runs: bigint, bounds: Bounds): Row {
    const { reader, params, question } = this.context;
    const { heights } = question;
    const boundOf = (key: Key): bigint => bounds.get(key) ?? -1n;
    const hashes: Row = new Map();
    for (let ceiling = runs; ceiling > 0n;) {
      const keys = question.pendingKeys();
      const highestBound = keys.map(boundOf).reduce((a, b) => (a > b ? a : b), -1n);
      if (highestBound < 0n) break;
      const position = reader.varint();
      const count = reader.varint();
      const [firstGroup, endGroup] = reader.span();
      const [start, end] = reader.span();
      const details = reader.hash();
      const isNeeded = position < ceiling && firstGroup <= highestBound && start <= heights.to;
      checkForm(isNeeded, "it shows a run that it does not need");
      checkComplete(position === ceiling - 1n || highestBound < endGroup || heights.to < end, "a run is left out");

      const keysWithin = keys.filter((key) => boundOf(key) >= firstGroup);
      const root = readLeaves(this.context, count, keysWithin);
      const numbers = u64s(count, firstGroup, endGroup - firstGroup, start, end);
      hashes.set(position, params.hash(Domain.Run, numbers, details, root));
      if (heights.startAtOrAbove(start)) break;
      ceiling = position;
    }
    return hashes;
  }
}

/** The group that a bucket lists with this fingerprint, if it lists one. */
function groupListed(listed: Uint8Array, fingerprint: number): bigint | null {
  const view = viewOf(listed);
  for (let at = 0; at < listed.length; at += 4) {
    if (view.getUint16(at, true) === fingerprint) return BigInt(view.getUint16(at + 2, true));
  }
  return null;
}
