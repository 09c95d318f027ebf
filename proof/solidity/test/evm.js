// Compiles the contracts with solc, and runs them on Anvil.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

import solc from "solc";
import { decodeErrorResult, decodeFunctionResult, encodeFunctionData } from "viem";

import { startProcess, succeeded, walletAt } from "../../tests/support/processes.js";

/** The compiler's two pipelines lay out the stack differently, and users have both. */
export const PIPELINES = {
  legacy: { optimizer: { enabled: true, runs: 200 } },
  viaIR: { optimizer: { enabled: true, runs: 10_000 }, viaIR: true },
};

const readSource = (path) => readFileSync(new URL(`../${path}`, import.meta.url), "utf8");

/** Compiles test/NAME.sol, or `content` in its place, without warnings. `files` has each source's path by its number. */
export function compile(name, settings = PIPELINES.legacy, content = readSource(`test/${name}.sol`)) {
  const path = `test/${name}.sol`;
  const outputSelection = { [path]: { [name]: ["abi", "evm.bytecode.object", "evm.deployedBytecode"] } };
  const input = { language: "Solidity", sources: { [path]: { content } }, settings: { ...settings, outputSelection } };
  const readImport = (path) => ({ contents: readSource(path.replace("colestore-proof-solidity/", "")) });
  const output = JSON.parse(solc.compile(JSON.stringify(input), { import: readImport }));
  assert.deepEqual(output.errors?.map((error) => error.formattedMessage) ?? [], []);
  const { abi, evm } = output.contracts[path][name];
  const files = Object.fromEntries(Object.entries(output.sources).map(([path, { id }]) => [id, path]));
  return { abi, bytecode: `0x${evm.bytecode.object}`, deployed: evm.deployedBytecode, files };
}

/** Starts Anvil on a free port of loopback. Returns a client, and a function that stops it. */
export async function startAnvil() {
  const platform = `${process.platform}-${process.arch === "x64" ? "amd64" : process.arch}`;
  const binary = createRequire(import.meta.url).resolve(`@foundry-rs/anvil-${platform}/bin/anvil`);
  const args = ["--host", "127.0.0.1", "--port", "0", "--hardfork", "osaka"];
  const { match, stop } = await startProcess(binary, args, /Listening on (\S+)\n/);
  return { client: walletAt(`http://${match[1]}`, { batchSize: 50 }), stop };
}

export async function deploy(client, { abi, bytecode }, ...args) {
  const { contractAddress } = await succeeded(client, client.deployContract({ abi, bytecode, args }));
  return { abi, address: contractAddress };
}

/** A function's result, or the name of the error that it reverts with. A revert without a name throws. */
export async function call(client, { abi, address }, functionName, ...args) {
  const params = [{ to: address, data: encodeFunctionData({ abi, functionName, args }) }, "latest"];
  try {
    return decodeFunctionResult({ abi, functionName, data: await client.request({ method: "eth_call", params }) });
  } catch (error) {
    const data = error.walk?.().data;
    if (!(data?.length > 2)) throw error;
    return decodeErrorResult({ abi, data }).errorName;
  }
}
