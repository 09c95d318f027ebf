import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { verifyState } from "colestore-proof/validator";
import { keccak256, parseEther, toHex } from "viem";

import { codeBlock } from "../../tests/support/manual.js";
import { startDevnet, succeeded } from "../../tests/support/processes.js";
import { bundle, openPage } from "./browser.js";
import { hex, reasonOf } from "./support.js";

const RECIPIENT = `0x${"bb".repeat(20)}`;
const STRANGER = `0x${"cc".repeat(20)}`;

/** Stores 0x1234 in slot 1, and leaves the one byte of code `00`. */
const CREATION_CODE = "0x61123460015560016000f3";

test("against a devnet", async (t) => {
  const devnet = await startDevnet(t);
  const { client, chain, getProof } = devnet;
  const paid = await succeeded(client, client.sendTransaction({ to: RECIPIENT, value: parseEther("1.25") }));
  const created = await succeeded(client, client.sendTransaction({ data: CREATION_CODE }));
  await devnet.certified(created.blockNumber);

  await t.test("an account and its slots are verified, now and at an earlier block", async () => {
    const address = created.contractAddress;
    const slots = [1, 2].map((slot) => toHex(slot, { size: 32 }));
    const now = verifyState(await getProof(address, slots, "latest"), chain, { address, slots });
    assert.deepEqual([now.account.nonce, hex(now.account.codeHash), now.slots], [1n, keccak256("0x00"), [0x1234n, 0n]]);
    const block = await client.getBlock({ blockNumber: now.header.number });
    assert.deepEqual([hex(now.header.hash), now.header.timestamp], [block.hash, block.timestamp]);

    const at = paid.blockNumber;
    const earlier = await getProof(address, slots, toHex(at));
    const before = verifyState(earlier, chain, { address, slots, at });
    assert.deepEqual([before.account, before.slots], [null, [0n, 0n]]);

    const reason = (question) => reasonOf(() => verifyState(earlier, chain, question));
    assert.equal(reason({ address, slots }), "OtherQuestion", "an old value must not pass for the latest");
    assert.equal(reason({ address, slots, at: 2n ** 40n }), "OtherQuestion");
    assert.equal(reason({ address, slots: slots.slice(1), at }), "OtherQuestion");
    assert.equal(reason({ address: RECIPIENT, slots, at }), "OtherQuestion");
  });

  await t.test("the manual's example gives a balance", async () => {
    const module = await bundle(codeBlock("docs/light-clients.md", "js"));
    const { balance } = await import(`data:text/javascript,${encodeURIComponent(module)}`);
    assert.equal(await balance(devnet.url, chain.genesisHash, chain.validators, RECIPIENT), parseEther("1.25"));
  });

  await t.test("the example page shows a balance only if it has verified it", async (t) => {
    const example = (name) => readFileSync(new URL(`../example/${name}`, import.meta.url), "utf8");
    const page = await openPage(t, { "/": example("index.html"), "/dist/main.js": await bundle(example("main.ts")) });
    await page.getByLabel("JSON-RPC").fill(devnet.url);
    await page.getByLabel("Genesis hash").fill(chain.genesisHash);
    await page.getByLabel("public keys").fill(chain.validators.map((key) => `public_key = "${key}"`).join("\n"));
    const shownFor = async (address) => {
      await page.getByLabel("Account").fill(address);
      await page.getByRole("button").click();
      return page.locator("output.verified, output.refused").textContent();
    };
    assert.match(await shownFor(RECIPIENT), /^Verified: 1\.25 ether at block \d+/);
    assert.match(await shownFor(STRANGER), /^Verified: 0 ether/);
    assert.match(await shownFor("0x1234"), /^Not verified: the address must have 20 bytes/);

    // A validator that lies about the balance, which is in the proof as it is.
    const honest = await getProof(RECIPIENT, [], "latest");
    const [balance, claimed] = ["1.25", "9.25"].map((ether) => parseEther(ether).toString(16));
    const result = { ...honest, accountProof: honest.accountProof.replace(balance, claimed) };
    assert.notEqual(result.accountProof, honest.accountProof);
    await page.route(`${devnet.url}/`, (route) =>
      route.fulfill({ json: { result }, headers: { "access-control-allow-origin": "*" } }),
    );
    assert.equal(await shownFor(RECIPIENT), "Not verified: the proof does not match the digest");
    await page.getByLabel("Genesis hash").fill(keccak256("0x"));
    assert.match(await shownFor(RECIPIENT), /^Not verified: a signature is wrong/);
  });
});
