// Reads the fixed vectors and the seeded corpus, which ../README.md describes. Bytes become `0x` hex strings.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const CORPUS = process.env.COLESTORE_CORPUS ?? new URL("../../../target/tmp/corpus", import.meta.url);

/** Heights go up to 2^64 − 1, so every number is read as a `bigint`. */
function parse(json) {
  const quoted = json.replace(/"[^"]*"|\d+/g, (token) => (token.startsWith('"') ? token : `"#${token}"`));
  return JSON.parse(quoted, (_, value) => (value?.[0] === "#" ? BigInt(value.slice(1)) : value));
}

const hex = (digits) => (digits === null ? null : `0x${digits}`);

function queryOf({ at, from, to }) {
  if (at !== undefined) return { kind: "at", height: at };
  return from === undefined ? { kind: "latest" } : { kind: "history", from, to };
}

function caseOf(json, digest) {
  const form = "low" in json ? "range" : "keys" in json ? "list" : "key";
  const versions = (answer) => answer.map(([height, value]) => ({ height, value: hex(value) }));
  return {
    form,
    digest: hex(digest),
    proof: hex(json.proof),
    query: queryOf(json),
    keys: (json.keys ?? [json.key]).map(hex),
    answers: (json.answers ?? [json.answer]).map(versions),
    range: form === "range" ? { start: hex(json.low), end: hex(json.high) } : null,
    next: hex(json.next ?? null),
  };
}

/** `proof` with `removed` bytes at `offset` replaced by the hex digits `inserted`. */
export function spliced(proof, offset, removed, inserted) {
  return proof.slice(0, 2 + 2 * offset) + inserted + proof.slice(2 + 2 * (offset + removed));
}

export const lengthOf = (bytes) => bytes.length / 2 - 1;

export const byteAt = (bytes, offset) => parseInt(bytes.slice(2 + 2 * offset, 4 + 2 * offset), 16);

/** For each byte, `proof` with one bit of it flipped, and cut short before it. Then `proof` with a byte more. */
export function* alterations(proof) {
  for (let offset = 0; offset < lengthOf(proof); offset++) {
    const flipped = byteAt(proof, offset) ^ (1 << (offset % 8));
    yield spliced(proof, offset, 1, flipped.toString(16).padStart(2, "0"));
    yield spliced(proof, offset, lengthOf(proof), "");
  }
  yield `${proof}00`;
}

/** The fixed vectors, each with its `forgeries`. */
export function vectors() {
  const files = ["vectors.json", "vectors-v2.json", "vectors-v3.json"];
  const chains = files.flatMap((name) => parse(readFileSync(new URL(`../${name}`, import.meta.url), "utf8")));
  const all = chains.flatMap(({ blocks, proofs }) =>
    proofs.map((json) => {
      const { digest } = blocks.find((block) => block.height === json.against);
      return { ...caseOf(json, digest), forgeries: (json.forgeries ?? []).map(hex) };
    }),
  );
  assert.equal(all.length, 81);
  return all;
}

/** The seeded cases, each with its `changes`: altered proofs, and the error that the Rust verifier gives for each. */
export function* corpus() {
  const bytes = readFileSync(CORPUS);
  assert.ok(bytes.length > 0, "the corpus is empty");
  for (let start = 0, end; (end = bytes.indexOf("\n", start)) >= 0; start = end + 1) {
    const json = parse(bytes.toString("utf8", start, end));
    const seeded = caseOf(json, json.digest);
    const changes = json.changes.map(([offset, removed, inserted, error]) => ({
      proof: spliced(seeded.proof, Number(offset), Number(removed), inserted),
      error,
    }));
    yield { ...seeded, changes };
  }
}

/**
 * Verifiers check their rules in different orders, so they may call one proof malformed or incomplete. But they must
 * agree on whether it keeps all the rules, and only has the wrong hash.
 */
export function kindOfError(name) {
  return /^(Malformed|Incomplete)/.test(name) ? "BreaksARule" : name;
}
