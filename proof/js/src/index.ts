// Checks colestore proofs, as docs/proofs.md defines them. Every function returns a true answer or throws `VerifyError`.

import { utf8ToBytes } from "@noble/hashes/utils.js";

import { type Bytes, HASH_LENGTH, areEqual, toBytes, toFixedBytes } from "./bytes.js";
import { check, checkComplete, checkForm } from "./errors.js";
import { type KeyAnswer, type KeyPage, type KeyRange, PageQuestion } from "./key-range.js";
import { readChain } from "./links.js";
import { Domain, Params } from "./params.js";
import { type Answer, KeysQuestion, type Query, type Question, toKey } from "./question.js";
import { Reader } from "./reader.js";

export type { Bytes, Height } from "./bytes.js";
export { type Reason, VerifyError } from "./errors.js";
export { type KeyAnswer, type KeyPage, type KeyRange, prefixRange } from "./key-range.js";
export type { Answer, Query, Version } from "./question.js";

const MAGIC = utf8ToBytes("CSP");
const TAG_LENGTH = 8;
const LATEST: Query = { kind: "latest" };

type Form = "one key" | "a list of keys" | "a key range";

/** The form of each format version. An odd version is under `classic`, and an even one under `compact`. */
const FORMS: Partial<Record<number, Form>> = {
  1: "one key",
  2: "one key",
  3: "a list of keys",
  4: "a list of keys",
  7: "a key range",
  8: "a key range",
};

/**
 * Checks that `proof` answers `query` about `key` in the store whose digest is `digest`.
 *
 * Take the digest from a header that you trust, and the question from your own code, never from the prover. A digest
 * does not say how high its chain has grown. Take that height from the header too, and ask about nothing later.
 */
export function verify(proof: Bytes, digest: Bytes, key: Bytes, query: Query = LATEST): Answer {
  const question = new KeysQuestion([key], query);
  const params = checkProof(proof, digest, "one key", question);
  return question.answer(toKey(key), params);
}

/** Like `verify`, for one proof about 1 to 1,024 keys. Returns an answer for each of `keys`, in their order. */
export function verifyMany(proof: Bytes, digest: Bytes, keys: readonly Bytes[], query: Query = LATEST): Answer[] {
  const question = new KeysQuestion(keys, query);
  const params = checkProof(proof, digest, "a list of keys", question);
  return keys.map((key) => question.answer(toKey(key), params));
}

/**
 * Like `verify`, for every key of `range`. Returns the live keys in order, or for a history the keys that were written or
 * deleted at those heights. It refuses a proof that ends early: use `verifyKeyPage` for a range that may not fit in one.
 */
export function verifyKeyRange(proof: Bytes, digest: Bytes, range: KeyRange, query: Query = LATEST): KeyAnswer[] {
  const { answers, rest } = verifyKeyPage(proof, digest, range, query);
  checkComplete(rest === null, "it ends before the key range does");
  return answers;
}

/** Like `verifyKeyRange`, for a proof that may end early. Ask about the page's `rest` until there is none. */
export function verifyKeyPage(proof: Bytes, digest: Bytes, range: KeyRange, query: Query = LATEST): KeyPage {
  const question = new PageQuestion(range, query);
  return question.page(checkProof(proof, digest, "a key range", question));
}

/** Reads the whole proof, which leaves its answers in `question`. Returns the store's parameters. */
function checkProof(proof: Bytes, digest: Bytes, form: Form, question: Question): Params {
  const trusted = toFixedBytes(digest, HASH_LENGTH, "the digest");
  const reader = new Reader(toBytes(proof, "the proof", "Malformed"), "proof");
  const params = readParams(reader, form);
  if (question instanceof PageQuestion) question.readNext(reader);
  const tag = params.hash(Domain.Question, question.tagMessage()).subarray(0, TAG_LENGTH);
  check(areEqual(reader.bytes(TAG_LENGTH), tag), "OtherQuestion", "the proof was made for other keys or heights");
  const lineage = reader.hash();
  const chain = readChain({ reader, params, question });
  reader.finish();
  const computed = params.hash(params.eras === null ? Domain.Digest : Domain.Compact, params.encoded, lineage, chain);
  check(areEqual(computed, trusted), "WrongDigest", "the proof does not match the digest");
  return params;
}

function readParams(reader: Reader, form: Form): Params {
  checkForm(areEqual(reader.bytes(MAGIC.length), MAGIC), "it does not start like a colestore proof");
  const version = reader.byte();
  const itsForm = FORMS[version];
  const unknown = `the proof has format version ${version}, which this release does not know: upgrade it`;
  check(itsForm !== undefined, "UnknownVersion", unknown);
  checkForm(itsForm === form, `it is about ${itsForm}, not ${form}`);
  return new Params(reader, version % 2 === 0);
}
