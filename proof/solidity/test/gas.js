// Measures the gas of transactions that verify a store's proofs, and says where it goes. ../README.md has the command.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { basename } from "node:path";

import { encodeFunctionData, keccak256, toBytes, toHex } from "viem";

import { succeeded } from "../../tests/support/processes.js";
import { PIPELINES, call, compile, deploy, startAnvil } from "./evm.js";

const PROOFS = 200;
/** A trace is slow, so only one proof in this many is profiled. */
const PROFILED_EVERY = 10;
const TRANSACTION_GAS = 21_000;

const [store, blocks] = process.argv.slice(2);
assert.ok(store && Number(blocks) > 0, "usage: gas.js STORE BLOCKS, where BLOCKS is how many of the newest to use");

const colestore = (...args) => execFileSync(process.env.COLESTORE ?? "colestore", args, { stdio: "pipe" });
const report = (...args) => JSON.parse(colestore(...args, "--json"));
const mean = (numbers) => Math.round(numbers.reduce((sum, number) => sum + number, 0) / numbers.length);

/** The arguments of `verify` for keys that are spread evenly, against digests that are spread over the blocks. */
function samples(exists) {
  const tip = report("status", store).height;
  return Array.from({ length: PROOFS }, (_, number) => {
    const absent = keccak256(toHex(number));
    const key = exists ? report("scan", store, "--start", absent, "--limit", "1").key : absent;
    const against = tip - Math.floor((number * blocks) / PROOFS);
    const proof = colestore("prove", store, key, "--against", String(against), "--out", "-");
    return [toHex(proof), report("digest", store, "--at", String(against)).digest, key];
  });
}

/** For each offset in the contract's code, the source file that its instruction comes from. */
function filesByOffset({ deployed, files }) {
  const code = Buffer.from(deployed.object, "hex");
  const names = [];
  let offset = 0;
  let file;
  for (const mapping of deployed.sourceMap.split(";")) {
    file = mapping.split(":")[2] || file;
    names[offset] = file in files ? basename(files[file]) : "The compiler's own routines";
    const isPush = code[offset] >= 0x60 && code[offset] <= 0x7f;
    offset += isPush ? code[offset] - 0x5e : 1;
  }
  return names;
}

/** Each part of a transaction's gas, as a name and an amount. */
async function* profile(client, { address }, data, names) {
  const options = { disableStack: true, disableStorage: true };
  const { structLogs } = await client.request({
    method: "debug_traceCall",
    params: [{ to: address, data }, "latest", options],
  });
  yield ["The transaction", TRANSACTION_GAS];
  yield ["Calldata", toBytes(data).reduce((gas, byte) => gas + (byte === 0 ? 4 : 16), 0)];
  for (const [at, { pc, op, gas }] of structLogs.entries()) {
    yield [op === "STATICCALL" ? "The SHA-256 precompile" : names[pc], gas - (structLogs[at + 1]?.gas ?? gas)];
  }
}

async function measure(client, compiled, proofs, exists) {
  const harness = await deploy(client, compiled);
  const names = filesByOffset(compiled);
  const gas = [];
  const parts = {};
  for (const [number, args] of proofs.entries()) {
    assert.equal((await call(client, harness, "verify", ...args)).exists, exists);
    const data = encodeFunctionData({ ...harness, functionName: "verify", args });
    const receipt = await succeeded(client, client.sendTransaction({ to: harness.address, data, gas: 2_000_000n }));
    gas.push(Number(receipt.gasUsed));
    if (number % PROFILED_EVERY > 0) continue;
    for await (const [name, amount] of profile(client, harness, data, names)) parts[name] = (parts[name] ?? 0) + amount;
  }
  const bytes = mean(proofs.map(([proof]) => toBytes(proof).length));
  console.log(`  ${bytes} bytes; gas: mean ${mean(gas)}, least ${Math.min(...gas)}, most ${Math.max(...gas)}`);
  for (const [name, total] of Object.entries(parts).sort(([, a], [, b]) => b - a)) {
    console.log(`${String(Math.round((total * PROFILED_EVERY) / PROOFS)).padStart(10)}  ${name}`);
  }
}

const { client, stop } = await startAnvil();
try {
  const builds = Object.entries(PIPELINES).map(([pipeline, settings]) => [pipeline, compile("Harness", settings)]);
  for (const exists of [true, false]) {
    const proofs = samples(exists);
    for (const [pipeline, compiled] of builds) {
      console.log(
        `${exists ? "A value" : "Absence"}, ${pipeline}, ${compiled.deployed.object.length / 2} bytes of code`,
      );
      await measure(client, compiled, proofs, exists);
    }
  }
} finally {
  await stop();
}
