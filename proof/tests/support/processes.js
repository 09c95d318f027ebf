// Starts the servers that the tests talk to, on loopback, and stops them again.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { createWalletClient, http, publicActions } from "viem";
import { privateKeyToAccount } from "viem/accounts";

/** Only keeps a broken test from hanging. */
export const PATIENCE_MILLIS = 180_000;

/** The first of the public test accounts, which both Anvil and a devnet fund. */
const TEST_KEY = "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80";

const DEFAULT_NODE = fileURLToPath(new URL("../../../node/target/debug/colestore-node", import.meta.url));
const DEVNET_PORTS = 16;

/** Runs a program until its output matches `ready`. Returns that match, and a function that stops the program. */
export async function startProcess(program, args, ready) {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"], timeout: 10 * PATIENCE_MILLIS });
  const ended = once(child, "exit");
  const stop = () => (child.kill(), ended);
  const deadline = setTimeout(stop, PATIENCE_MILLIS);
  let output = "";
  const isReady = new Promise((resolve) => {
    child.stdout.on("data", (chunk) => ready.test(output) || (ready.test((output += chunk)) && resolve()));
  });
  await Promise.race([isReady, ended]).finally(() => clearTimeout(deadline));
  assert.match(output, ready, `${program} did not start`);
  return { match: ready.exec(output), stop };
}

/** A client that signs with the first test account. */
export function walletAt(url, batch = false) {
  const transport = http(url, { timeout: PATIENCE_MILLIS, retryCount: 0, batch });
  const account = privateKeyToAccount(TEST_KEY);
  return createWalletClient({ account, transport, pollingInterval: 100 }).extend(publicActions);
}

/** Waits for a transaction, which must succeed, and returns its receipt. */
export async function succeeded(client, sending) {
  const receipt = await client.waitForTransactionReceipt({ hash: await sending, timeout: PATIENCE_MILLIS });
  assert.equal(receipt.status, "success");
  return receipt;
}

function isFree(port) {
  return new Promise((resolve) => {
    const server = createServer().once("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });
}

/** The first of enough free ports. They are below the kernel's own choices, and those of the node's tests. */
async function freePorts() {
  for (;;) {
    const first = randomInt(10_000, 19_000);
    const free = await Promise.all(Array.from({ length: DEVNET_PORTS }, (_, offset) => isFree(first + offset)));
    if (free.every(Boolean)) return first;
  }
}

/** Starts four reference validators for the length of a test. */
export async function startDevnet(test, ...flags) {
  const root = mkdtempSync(join(tmpdir(), "colestore-devnet-"));
  const port = await freePorts();
  const ports = ["--rpc-port", port, "--p2p-port", port + 4, "--store-port", port + 8].map(String);
  const args = ["devnet", join(root, "net"), ...ports, ...flags];
  let devnet;
  test.after(async () => {
    await devnet?.stop();
    rmSync(root, { recursive: true, maxRetries: 5 });
  });
  devnet = await startProcess(process.env.COLESTORE_NODE ?? DEFAULT_NODE, args, /genesis hash (0x\w+).*^ready/ms);

  const settings = readFileSync(join(root, "net/0/node.toml"), "utf8");
  const validators = [...settings.matchAll(/public_key = "(\w+)"/g)].map(([, key]) => key);
  const url = `http://127.0.0.1:${port}`;
  const client = walletAt(url);
  const getProof = (...params) => client.request({ method: "colestore_getProof", params });
  return {
    url,
    client,
    getProof,
    chain: { genesisHash: devnet.match[1], validators },

    /** A block can be final before the validator has a certificate for it or a later one. This waits until it has. */
    async certified(block) {
      for (const deadline = Date.now() + PATIENCE_MILLIS; Date.now() < deadline; await sleep(100)) {
        const { blockNumber } = await getProof(client.account.address, [], "latest");
        if (BigInt(blockNumber) >= block) return;
      }
      assert.fail(`block ${block} has no certificate`);
    },
  };
}
