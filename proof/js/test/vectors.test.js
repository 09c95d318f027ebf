import assert from "node:assert/strict";
import { test } from "node:test";

import { prefixRange, verify, verifyKeyPage, verifyKeyRange, verifyMany } from "colestore-proof";

import { alterations, corpus, kindOfError, vectors } from "../../tests/support/cases.js";
import { expected, outcome } from "./outcome.js";
import { hex, reasonOf } from "./support.js";

const VECTORS = vectors();

test("every vector gives its answer, and its forgeries are refused", () => {
  for (const vector of VECTORS) {
    assert.deepEqual(outcome(vector, vector.proof), expected(vector));
    for (const forgery of vector.forgeries) reasonOf(() => outcome(vector, forgery));
    assert.equal(
      reasonOf(() => outcome({ ...vector, digest: new Uint8Array(32) }, vector.proof)),
      "WrongDigest",
    );
  }
});

test("a vector with a changed, missing or added byte is refused", () => {
  // A prime stride reaches every kind of field over the vectors. A long run tries every byte.
  const stride = process.env.COLESTORE_SEEDS ? 1 : 13;
  for (const vector of VECTORS) {
    const some = [...alterations(vector.proof)].reverse().filter((_, at) => at % stride === 0);
    for (const altered of some) reasonOf(() => outcome(vector, altered));
  }
});

test("it agrees with the Rust verifier on the seeded proofs and their changes", (t) => {
  let proofs = 0;
  let changes = 0;
  for (const seeded of corpus()) {
    assert.deepEqual(outcome(seeded, seeded.proof), expected(seeded));
    for (const { proof, error } of seeded.changes) {
      assert.equal(
        kindOfError(reasonOf(() => outcome(seeded, proof))),
        kindOfError(error),
        `line ${proofs + 1}: ${proof}`,
      );
    }
    proofs++;
    changes += seeded.changes.length;
  }
  t.diagnostic(`${proofs} proofs and ${changes} changes`);
});

test("a proof that ends early does not pass for the whole range", () => {
  const ofRanges = VECTORS.filter(({ form }) => form === "range");
  assert.ok(ofRanges.some(({ next }) => next !== null));
  for (const { proof, digest, range, query, next } of ofRanges) {
    const { answers, rest } = verifyKeyPage(proof, digest, range, query);
    const whole = () => verifyKeyRange(proof, digest, range, query);
    if (next === null) assert.deepEqual(whole(), answers);
    else assert.deepEqual([reasonOf(whole), hex(rest.end)], ["Incomplete", range.end]);
  }
});

test("a prefix covers the keys that start with it", () => {
  const ends = ["0x", "0x61", "0x61ff", "0x00feffff", "0xffff"].map((prefix) => hex(prefixRange(prefix).end));
  assert.deepEqual(ends, [null, "0x62", "0x62", "0x00ff", null]);
});

test("an answer has its value, which does not share the caller's buffer", () => {
  const { proof, digest, keys, query, answers } = VECTORS.find(({ answers }) => answers[0].at(-1)?.value?.length > 2);
  const buffer = Buffer.from(`00${proof.slice(2)}`, "hex").subarray(1);
  const { value } = verify(buffer, digest, keys[0], query);
  buffer.fill(0xee);
  assert.equal(hex(value), answers[0].at(-1).value);
});

test("an impossible question is refused before the proof is read", () => {
  const { digest } = VECTORS[0];
  const badKeys = ["0x", "alice", "0x123", new Uint8Array(1025), undefined, 7, [1]];
  const badHeights = [-1, 1.5, 2 ** 53, 2n ** 64n, "5", undefined].map((height) => ({ kind: "at", height }));
  const badQueries = [...badHeights, null, {}, { at: 5 }, 5n, { kind: "history", from: 2, to: 1 }];
  const badRanges = [
    null,
    { start: "0x62", end: "0x61" },
    { start: "0x61" },
    { start: new Uint8Array(1026), end: null },
  ];
  const attempts = [
    ...badKeys.map((key) => () => verify("0x", digest, key)),
    ...badQueries.map((query) => () => verify("0x", digest, "0x61", query)),
    ...[[], Array(1025).fill("0x61"), Array(2), "0x61"].map((keys) => () => verifyMany("0x", digest, keys)),
    ...badRanges.map((range) => () => verifyKeyPage("0x", digest, range)),
    () => verify("0x", digest.slice(0, -2), "0x61"),
  ];
  for (const attempt of attempts) assert.equal(reasonOf(attempt), "InvalidQuestion");
});

test("a proof of another form, question or release is refused by name", () => {
  const { proof, digest, keys, query } = VECTORS[0];
  assert.throws(() => verifyMany(proof, digest, keys, query), /it is about one key, not a list of keys/);
  assert.equal(
    reasonOf(() => verify(proof, digest, "0x0102", query)),
    "OtherQuestion",
  );
  assert.equal(
    reasonOf(() => verify("0x43535009", digest, keys[0], query)),
    "UnknownVersion",
  );
  assert.equal(
    reasonOf(() => verify(null, digest, keys[0], query)),
    "Malformed",
  );
});
