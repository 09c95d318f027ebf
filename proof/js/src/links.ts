// Reads the links of a proof and their `end`.

import { u64s } from "./bytes.js";
import { EraReader } from "./eras.js";
import { checkForm } from "./errors.js";
import { readLeaves } from "./leaves.js";
import { Domain, ZERO } from "./params.js";
import type { Context } from "./question.js";
import { readGroup } from "./trees.js";

const END_OF_CHAIN = 255;
const ERAS_FOLLOW = 254;

/** Returns `chain`. */
export function readChain(context: Context): Uint8Array {
  const links: Uint8Array[][] = [];
  const oldest = readLinks(context, links);
  return links.reduceRight((older, link) => context.params.hash(Domain.Link, ...link, older), oldest);
}

/** Appends each link's message, without its `older`, to `links`. Returns the `older` of the last. */
function readLinks(context: Context, links: Uint8Array[][]): Uint8Array {
  const { reader, params, question } = context;
  for (let level = reader.byte(); level !== END_OF_CHAIN; level = reader.byte()) {
    if (params.eras !== null && level === ERAS_FOLLOW) return new EraReader(context, params.eras).read();
    checkForm(params.eras === null || level === 0, "a run stands outside the eras");
    const count = reader.varint();
    const [first, last] = reader.span();
    let root: Uint8Array;
    if (first > question.heights.to || last < (question.heights.from ?? 0n)) root = reader.hash();
    else if (level === 0) root = readGroup(context).hash;
    else root = readLeaves(context, count, question.pendingKeys());
    links.push([Uint8Array.of(level), u64s(count, first, last), root]);
    if (question.isSettledAt(first)) return reader.hash();
  }
  return ZERO;
}
