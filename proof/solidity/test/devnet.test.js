import assert from "node:assert/strict";
import { test } from "node:test";

import { verifyCertificate } from "colestore-proof/validator";
import { concat, keccak256, pad, toHex } from "viem";

import { codeBlock } from "../../tests/support/manual.js";
import { startDevnet, succeeded } from "../../tests/support/processes.js";
import { PIPELINES, call, compile, deploy, startAnvil } from "./evm.js";

const HOLDER = `0x${"bb".repeat(20)}`;
const STRANGER = `0x${"cc".repeat(20)}`;

const balanceSlot = (holder) => keccak256(concat([pad(holder), pad("0x00")]));

test("a token balance on a devnet is proved to a contract on another chain", async (t) => {
  const devnet = await startDevnet(t, "--hash", "sha256");
  const token = await deploy(devnet.client, compile("Token"));
  const transfer = async (amount) => {
    const sending = devnet.client.writeContract({ ...token, functionName: "transfer", args: [HOLDER, amount] });
    await devnet.certified((await succeeded(devnet.client, sending)).blockNumber);
    return devnet.getProof(token.address, [HOLDER, STRANGER].map(balanceSlot), "latest");
  };
  const earlier = await transfer(1_000n);
  const answer = await transfer(234n);

  // The contract is given the digest. Here it comes from a certificate that is checked outside the contract.
  const digest = toHex(verifyCertificate(answer, devnet.chain).stateRoot);
  const { client, stop } = await startAnvil();
  t.after(stop);
  const mirror = await deploy(client, compile("BalanceMirror"), digest, token.address);
  const record = (...args) => succeeded(client, client.writeContract({ ...mirror, functionName: "record", args }));
  const [ofHolder, ofStranger] = answer.storageProofs;

  await record(HOLDER, ofHolder);
  await record(STRANGER, ofStranger);
  assert.equal(await call(client, mirror, "balanceOf", HOLDER), 1_234n);
  assert.equal(await call(client, mirror, "balanceOf", STRANGER), 0n);
  assert.equal(await call(client, mirror, "record", STRANGER, ofHolder), "OtherQuestion");
  assert.equal(await call(client, mirror, "record", HOLDER, earlier.storageProofs[0]), "WrongDigest");

  const manual = compile("Balances", PIPELINES.legacy, codeBlock("docs/light-clients.md", "solidity"));
  assert.equal(
    await call(client, await deploy(client, manual), "balanceOf", ofHolder, digest, token.address, HOLDER),
    1_234n,
  );
});
