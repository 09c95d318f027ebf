import { Domain, ZERO } from "./params.js";
import type { Context } from "./question.js";

/** Hashes of one row of a Merkle tree, by their positions. */
export type Row = Map<bigint, Uint8Array>;

/** Completes a Merkle tree from the `known` hashes of its lowest row and a `path`, and returns its root. */
export function readPath(context: Context, domain: Domain.Branch | Domain.Pair, width: bigint, known: Row): Uint8Array {
  const { reader, params } = context;
  if (known.size === 0) return width === 0n ? ZERO : reader.hash();
  const fanout = domain === Domain.Branch ? BigInt(params.fanout) : 2n;
  let row = known;
  for (let rowWidth = width; rowWidth > 1n; rowWidth = (rowWidth + fanout - 1n) / fanout) {
    const chunks = new Set([...row.keys()].map((position) => position / fanout));
    const parents: Row = new Map();
    for (const chunk of [...chunks].sort((a, b) => Number(a - b))) {
      const children: Uint8Array[] = [];
      for (let position = chunk * fanout; position < (chunk + 1n) * fanout && position < rowWidth; position++) {
        children.push(row.get(position) ?? reader.hash());
      }
      const onlyChild = children.length === 1 ? children[0] : undefined;
      parents.set(chunk, onlyChild ?? params.hash(domain, ...children));
    }
    row = parents;
  }
  const root = row.get(0n);
  if (root === undefined) throw new RangeError("a known position lies outside its Merkle tree");
  return root;
}
