import assert from "node:assert/strict";
import { test } from "node:test";

import { alterations, byteAt, corpus, kindOfError, lengthOf, spliced, vectors } from "../../tests/support/cases.js";
import { PIPELINES, call, compile, deploy, startAnvil } from "./evm.js";

const VERSION_OFFSET = 3;
const HASH_OFFSET = 4;
/** Magic, version, parameters, tag and lineage. */
const HEADER_LENGTH = 3 + 1 + 19 + 8 + 32;
const ZERO_HASH = "00".repeat(32);

/** The error for a proof that the library does not support, or null if it does. */
function unsupported({ query }, proof) {
  if (byteAt(proof, VERSION_OFFSET) !== 2) return "UnsupportedVersion";
  if (byteAt(proof, HASH_OFFSET) !== 2) return "UnsupportedHash";
  return query.kind === "history" ? "OtherQuestion" : null;
}

function expectedOf(each) {
  const [version] = each.answers[0] ?? [];
  const answer = { exists: version !== undefined, height: version?.height ?? 0n, value: version?.value ?? "0x" };
  return unsupported(each, each.proof) ?? answer;
}

const isSupported = (each) => unsupported(each, each.proof) === null;
const VECTORS = vectors();
const SUPPORTED = VECTORS.filter(isSupported);

for (const [pipeline, settings] of Object.entries(PIPELINES)) {
  test(`compiled with the ${pipeline} pipeline`, async (t) => {
    const { client, stop } = await startAnvil();
    t.after(stop);
    const harness = await deploy(client, compile("Harness", settings));
    const verify = ({ digest, keys: [key = "0x00"], query }, proof) =>
      query.kind === "at"
        ? call(client, harness, "verifyAt", proof, digest, key, query.height)
        : call(client, harness, "verify", proof, digest, key);
    const verifyAll = (each, proofs) => Promise.all(proofs.map((proof) => verify(each, proof)));
    const isNamedError = (result) => typeof result === "string" && result !== "Panic" && result !== "Error";

    await t.test("each vector gives its answer or is named as unsupported, and no forgery passes", async () => {
      assert.ok(SUPPORTED.length > 0);
      for (const vector of VECTORS) {
        const [result, ...forged] = await verifyAll(vector, [vector.proof, ...vector.forgeries]);
        assert.deepEqual(result, expectedOf(vector));
        assert.ok(forged.every(isNamedError));
      }
    });

    await t.test("a vector with a changed, missing or added byte is refused", async () => {
      for (const vector of process.env.COLESTORE_SEEDS ? SUPPORTED : SUPPORTED.slice(-1)) {
        assert.ok((await verifyAll(vector, [...alterations(vector.proof)])).every(isNamedError));
      }
    });

    await t.test("it agrees with the Rust verifier on the seeded proofs and their changes", async (t) => {
      let line = 0;
      const counts = { proofs: 0, changes: 0 };
      for (const seeded of corpus()) {
        // The other pipeline has the same source, so a quick run gives it a share.
        if (++line % 5 !== 0 && pipeline === "viaIR" && !process.env.COLESTORE_SEEDS) continue;
        const changes = isSupported(seeded) ? seeded.changes : [];
        const [result, ...refusals] = await verifyAll(seeded, [seeded.proof, ...changes.map(({ proof }) => proof)]);
        assert.deepEqual(result, expectedOf(seeded), `line ${line}`);
        for (const [at, { proof, error }] of changes.entries()) {
          // Rust knows more versions and hashes, so it names these faults otherwise.
          const isOtherForm = /^Unsupported/.test(refusals[at]) && refusals[at] === unsupported(seeded, proof);
          if (!isOtherForm) assert.equal(kindOfError(refusals[at]), kindOfError(error), `line ${line}: ${proof}`);
        }
        counts.proofs += Number(isSupported(seeded));
        counts.changes += changes.length;
      }
      t.diagnostic(`${counts.proofs} supported proofs and ${counts.changes} changes`);
    });

    await t.test("the deepest tree fits on the stack, and a deeper one is refused", async () => {
      const [vector] = SUPPORTED;
      const chainOf = (depth) => {
        const nodes = Array.from(
          { length: depth },
          (_, at) => `${(depth - at).toString(16).padStart(2, "0")}0280${ZERO_HASH}`,
        );
        // One group, whose last entry is a delete of the key 00.
        const links = `00010000${nodes.join("")}000001000000ff`;
        return spliced(vector.proof, HEADER_LENGTH, lengthOf(vector.proof), links);
      };
      assert.deepEqual(await verifyAll(vector, [chainOf(66), chainOf(67)]), ["WrongDigest", "MalformedProof"]);
    });

    await t.test("calldata behind the proof is not part of it", async () => {
      const { proof, digest, keys } = SUPPORTED[0];
      const verifyStart = (length) => call(client, harness, "verifyStart", `${proof}00`, length, digest, keys[0]);
      assert.deepEqual(await verifyStart(lengthOf(proof)), expectedOf(SUPPORTED[0]));
      assert.equal(await verifyStart(lengthOf(proof) - 1), "MalformedProof");
    });

    await t.test("a key has 1 to 1,024 bytes", async () => {
      const withKey = (length) => verify({ ...SUPPORTED[0], keys: [`0x${"61".repeat(length)}`] }, SUPPORTED[0].proof);
      assert.deepEqual(await Promise.all([0, 1024, 1025].map(withKey)), ["InvalidKey", "OtherQuestion", "InvalidKey"]);
    });

    await t.test("a slot is a number without leading zeros, or absent", async () => {
      const decode = (value, exists = true) => call(client, harness, "decodeSlot", { exists, height: 0n, value });
      assert.deepEqual([await decode("0x0102"), await decode(`0x${"ff".repeat(32)}`)], [258n, 2n ** 256n - 1n]);
      assert.equal(await decode("0x", false), 0n);
      for (const value of ["0x", "0x0001", `0x${"01".repeat(33)}`]) assert.equal(await decode(value), "NotASlotValue");
    });
  });
}
