// Checks a certificate by the words of docs/node.md alone. Usage: node certificate.cjs '{answer, keys, genesisHash}'

const assert = require("node:assert/strict");
const { createPublicKey, verify } = require("node:crypto");
const { fromRlp, keccak256 } = require("viem");

const { answer, keys, genesisHash } = JSON.parse(process.argv[2]);
const bytes = (hex) => Buffer.from(hex.slice(2), "hex");
const certificate = bytes(answer.certificate);
let offset = 0;
const take = (count) => certificate.subarray(offset, (offset += count));

function varint() {
  const [byte] = take(1);
  return byte < 0x80 ? byte : (byte & 0x7f) + 0x80 * varint();
}

const header = fromRlp(answer.header);
assert.equal(header.length, 21);
assert.equal(header[3], answer.stateRoot);
assert.equal(BigInt(header[8]), BigInt(answer.blockNumber));
assert.ok(Math.abs(Number(header[11]) - Date.now() / 1000) < 3600);

const [epoch, view, parentView] = [varint(), varint(), varint()];
assert.ok(epoch === 0 && view > parentView);
assert.deepEqual(take(32), bytes(keccak256(answer.header)));
const prefix = [Buffer.from("\x37colestore-node"), bytes(genesisHash), Buffer.from("_FINALIZE")];
const message = Buffer.concat([...prefix, certificate.subarray(0, offset)]);

const n = keys.length;
assert.equal(take(8).readBigUInt64BE(), BigInt(n));
const bits = take(Math.ceil(n / 8));
const signers = [...keys].sort().filter((_, i) => (bits[i >> 3] >> (i % 8)) & 1);
assert.equal(varint(), signers.length);
assert.ok(signers.length >= n - Math.floor((n - 1) / 3));
for (const signer of signers) {
  const key = createPublicKey({
    format: "jwk",
    key: { kty: "OKP", crv: "Ed25519", x: bytes(signer).toString("base64url") },
  });
  assert.ok(verify(null, message, key, take(64)));
}
assert.equal(offset, certificate.length);
