// Uses events, traces and Uniswap V2 through ethers and viem. Usage: node dapp.cjs URL KEY

const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const ethers = require("ethers");
const viem = require("viem");
const factoryBuild = require("@uniswap/v2-core/build/UniswapV2Factory.json");
const pairBuild = require("@uniswap/v2-core/build/UniswapV2Pair.json");
const tokenBuild = require("@uniswap/v2-core/build/ERC20.json");

const [url, key] = process.argv.slice(2);
const socketUrl = url.replace("http", "ws");
const provider = new ethers.JsonRpcProvider(url, undefined, { pollingInterval: 100, cacheTimeout: -1 });
const wallet = new ethers.Wallet(key, provider);
const BOB = `0x${"11".repeat(20)}`;

const mined = async (sending) => (await sending).wait();

async function until(what, holds) {
  for (const deadline = Date.now() + 120_000; !(await holds()); await sleep(50)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
  }
}

async function deploy({ abi, bytecode }, ...args) {
  return (await new ethers.ContractFactory(abi, bytecode, wallet).deploy(...args)).waitForDeployment();
}

async function everyClientHearsOfEachTransferOnce(token) {
  const heard = {};
  const hear = (name, ...values) => (heard[name] = [...(heard[name] ?? []), ...values]);
  const socket = new ethers.WebSocketProvider(socketUrl);
  for (const [name, runner] of Object.entries({ ethersFilter: provider, ethersSocket: socket })) {
    await token.connect(runner).on(token.filters.Transfer(null, BOB), (event) => hear(name, event.args.value));
  }
  const stops = [];
  for (const [name, transport] of Object.entries({
    viemFilter: viem.http(url),
    viemSocket: viem.webSocket(socketUrl),
  })) {
    const client = viem.createPublicClient({ transport, pollingInterval: 100 });
    const onLogs = (logs) => hear(name, ...logs.map((log) => log.args.value));
    const transfers = { address: token.target, abi: tokenBuild.abi, eventName: "Transfer", args: { to: BOB } };
    stops.push(client.watchContractEvent({ ...transfers, onLogs }));
  }
  const [heights, pending] = [[], []];
  await socket.on("block", (height) => heights.push(height));
  await socket.on("pending", (hash) => pending.push(hash));

  // No client says when its filter is in place. So transfers of nothing go first, until all have heard one.
  await until(
    "all four listeners",
    async () => (await mined(token.transfer(BOB, 0))) && Object.keys(heard).length === 4,
  );
  await mined(token.transfer(BOB, 1));
  await mined(token.transfer(wallet.address, 5));
  const last = await mined(token.transfer(BOB, 2));
  await until("the last event", () => Object.values(heard).every((values) => values.includes(2n)));
  Object.values(heard).forEach((values) => assert.deepEqual(values.filter(Boolean), [1n, 2n]));
  await until("the last block", () => heights.includes(last.blockNumber) && pending.includes(last.hash));
  heights.forEach((height, index) => assert.equal(height, heights[0] + index));
  stops.forEach((stop) => stop());
}

// A pair does extra work in its first swap of each second. Each swap here is estimated in the second of the last one.
async function swapsRunWithTheirEstimates(pair, tokens) {
  for (const token of tokens) await mined(token.transfer(pair, 10n ** 18n));
  await mined(pair.mint(wallet));
  let receipt;
  for (let round = 0; round < 3; round++) {
    const { blockNumber } = await mined(pair.sync({ gasLimit: 200_000 }));
    await mined(tokens[0].transfer(pair, 2000));
    const gasLimit = await pair.swap.estimateGas(1000, 0, BOB, "0x");
    const { timestamp } = await provider.getBlock(blockNumber);
    await until("the next second", async () => (await provider.getBlock("latest")).timestamp > timestamp);
    receipt = await mined(pair.swap(1000, 0, BOB, "0x", { gasLimit }));
  }
  return receipt;
}

async function tracesShowCallsAndState(swap, pair, token) {
  const calls = await provider.send("debug_traceTransaction", [
    swap.hash,
    { tracer: "callTracer", tracerConfig: { withLog: true } },
  ]);
  assert.deepEqual([calls.to, BigInt(calls.gasUsed)], [pair.target.toLowerCase(), swap.gasUsed]);
  assert.deepEqual(
    calls.calls.map((call) => call.type),
    ["CALL", "STATICCALL", "STATICCALL"],
  );
  assert.equal(calls.logs.length + calls.calls[0].logs.length, swap.logs.length);

  // The later nonce goes first, so that both are in one block. The second one's trace must then see the first.
  const nonce = await wallet.getNonce();
  const before = await token.balanceOf(BOB);
  const second = await token.transfer(BOB, 4, { nonce: nonce + 1, gasLimit: 100_000 });
  await mined(token.transfer(BOB, 3, { nonce }));
  const { hash, blockHash, blockNumber, index } = await second.wait();
  const diff = { tracer: "prestateTracer", tracerConfig: { diffMode: true } };
  const { pre, post } = await provider.send("debug_traceTransaction", [hash, diff]);
  const slot = ethers.solidityPackedKeccak256(["uint256", "uint256"], [BOB, 1]);
  const balances = [pre, post].map((state) => BigInt(state[token.target.toLowerCase()].storage[slot]));
  assert.deepEqual(balances, [before + 3n, before + 7n]);

  const client = viem.createPublicClient({ transport: viem.http(url) });
  for (const block of [{ blockHash }, { blockNumber: BigInt(blockNumber) }]) {
    assert.equal((await client.getTransaction({ ...block, index })).hash, hash);
    assert.equal(await client.getBlockTransactionCount(block), index + 1);
    await assert.rejects(client.getTransaction({ ...block, index: index + 1 }), /could not be found/);
  }

  const stateDiff = { [slot]: ethers.toBeHex(1, 32) };
  const stateOverride = [{ address: token.target, stateDiff: [{ slot, value: stateDiff[slot] }] }];
  const balanceOf = { address: token.target, abi: tokenBuild.abi, functionName: "balanceOf", args: [BOB] };
  assert.equal(await client.readContract({ ...balanceOf, stateOverride }), 1n);
  const overdraft = { from: BOB, to: token.target, data: token.interface.encodeFunctionData("transfer", [BOB, 2]) };
  const traceCall = (tracer) =>
    client.request({
      method: "debug_traceCall",
      params: [overdraft, "latest", { tracer, stateOverrides: { [token.target]: { stateDiff } } }],
    });
  assert.equal((await traceCall("callTracer")).revertReason, "ds-math-sub-underflow");
  assert.deepEqual((await traceCall("prestateTracer"))[token.target.toLowerCase()].storage, stateDiff);
}

async function main() {
  assert.equal(await provider.send("net_listening", []), true);
  await assert.rejects(provider.send("eth_mine", []), { code: "UNSUPPORTED_OPERATION" });
  const tokens = [await deploy(tokenBuild, 10n ** 24n), await deploy(tokenBuild, 10n ** 24n)];
  await everyClientHearsOfEachTransferOnce(tokens[0]);
  const factory = await deploy(factoryBuild, wallet);
  await mined(factory.createPair(...tokens));
  const pair = new ethers.Contract(await factory.getPair(...tokens), pairBuild.abi, wallet);
  await tracesShowCallsAndState(await swapsRunWithTheirEstimates(pair, tokens), pair, tokens[0]);
  process.exit(0);
}

main();
