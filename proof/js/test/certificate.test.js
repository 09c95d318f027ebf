// Certificates that are made here from docs/node.md, and signed by Node.js. devnet.test.js checks a real validator's.

import assert from "node:assert/strict";
import { generateKeyPairSync, sign } from "node:crypto";
import { test } from "node:test";

import { verifyCertificate } from "colestore-proof/validator";
import { concat, keccak256, toBytes, toHex, toRlp } from "viem";

import { alterations } from "../../tests/support/cases.js";
import { hex, reasonOf } from "./support.js";

const GENESIS_HASH = `0x${"22".repeat(32)}`;
const STATE_ROOT = `0x${"33".repeat(32)}`;
const HEADER = toRlp(Object.assign(Array(21).fill("0x"), { 3: STATE_ROOT, 8: "0x0100", 11: "0x65000000" }));

function network(count) {
  const pairs = Array.from({ length: count }, () => generateKeyPairSync("ed25519"));
  const publicHex = (pair) => hex(pair.publicKey.export({ type: "spki", format: "der" }).subarray(-32));
  const chain = { genesisHash: GENESIS_HASH, validators: pairs.map(publicHex) };
  pairs.sort((a, b) => (publicHex(a) < publicHex(b) ? -1 : 1));

  /** The bitmap names `signers`, and the signatures are those of `signedBy`. */
  function certify(signers, signedBy = signers) {
    const proposal = concat(["0x00ac0205", keccak256(HEADER)]);
    const message = toBytes(concat(["0x37", toHex("colestore-node"), GENESIS_HASH, toHex("_FINALIZE"), proposal]));
    const bitmap = new Uint8Array(Math.ceil(count / 8));
    for (const signer of signers) bitmap[signer >> 3] |= 1 << (signer % 8);
    const signatures = signedBy.map((signer) => hex(sign(null, message, pairs[signer].privateKey)));
    const counted = toHex(signedBy.length, { size: 1 });
    return {
      header: HEADER,
      certificate: concat([proposal, toHex(count, { size: 8 }), hex(bitmap), counted, ...signatures]),
    };
  }
  return { chain, certify };
}

test("more than two thirds of the validators must sign", () => {
  for (const [count, quorum] of Object.entries({ 1: 1, 3: 3, 4: 3, 6: 5, 7: 5, 10: 7 })) {
    const { chain, certify } = network(Number(count));
    const signers = Array.from({ length: quorum }, (_, at) => count - quorum + at);
    const { hash, number, timestamp, stateRoot } = verifyCertificate(certify(signers), chain);
    assert.deepEqual(
      [hex(hash), number, timestamp, hex(stateRoot)],
      [keccak256(HEADER), 256n, 0x65000000n, STATE_ROOT],
    );
    assert.equal(
      reasonOf(() => verifyCertificate(certify(signers.slice(1)), chain)),
      "WrongCertificate",
    );
  }
});

test("no signature counts twice, for a stranger or on another chain", () => {
  const { chain, certify } = network(4);
  const reason = (certified, trusted = chain) => reasonOf(() => verifyCertificate(certified, trusted));
  assert.equal(reason(certify([0, 1, 2], [0, 1, 1])), "WrongCertificate");
  assert.equal(reason(certify([0, 1, 7], [0, 1, 2])), "Malformed");
  assert.equal(reason(certify([0, 1, 2], [0, 1])), "Malformed");
  assert.equal(reason(network(4).certify([0, 1, 2])), "WrongCertificate");

  const valid = certify([0, 1, 2]);
  assert.equal(reason(valid, { ...chain, genesisHash: STATE_ROOT }), "WrongCertificate");
  assert.equal(reason(valid, { ...chain, validators: chain.validators.slice(1) }), "WrongCertificate");
  assert.equal(reason(valid, { ...chain, validators: Array(4).fill(chain.validators[0]) }), "InvalidQuestion");
  assert.equal(reason(valid, { ...chain, validators: [] }), "InvalidQuestion");
});

test("any change to a header or its certificate is refused", () => {
  const { chain, certify } = network(1);
  const valid = certify([0]);
  for (const field of ["header", "certificate"]) {
    for (const altered of [...alterations(valid[field]), null]) {
      reasonOf(() => verifyCertificate({ ...valid, [field]: altered }, chain));
    }
  }
  assert.equal(
    reasonOf(() => verifyCertificate(null, chain)),
    "Malformed",
  );
});
