// Compiles Token.sol, and uses it through viem. Usage: node erc20.cjs URL
// Prints the token's creation code and the test mnemonic's first ten addresses, as JSON.

const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const solc = require("solc");
const { createWalletClient, http, publicActions } = require("viem");
const { mnemonicToAccount } = require("viem/accounts");

const MNEMONIC = "test test test test test test test test test test test junk";

function compile() {
  const sources = { "Token.sol": { content: readFileSync(`${__dirname}/Token.sol`, "utf8") } };
  const settings = { outputSelection: { "Token.sol": { Token: ["abi", "evm.bytecode.object"] } } };
  const readImport = (path) => ({ contents: readFileSync(require.resolve(path), "utf8") });
  const input = JSON.stringify({ language: "Solidity", sources, settings });
  const output = JSON.parse(solc.compile(input, { import: readImport }));
  assert.ok(output.contracts, JSON.stringify(output.errors));
  const { abi, evm } = output.contracts["Token.sol"].Token;
  return { abi, bytecode: `0x${evm.bytecode.object}` };
}

async function main(url) {
  const { abi, bytecode } = compile();
  const accounts = [...Array(10).keys()].map((addressIndex) => mnemonicToAccount(MNEMONIC, { addressIndex }));
  const [alice, bob] = accounts;
  const transport = http(url, { timeout: 120_000 });
  const client = createWalletClient({ account: alice, transport, pollingInterval: 100 }).extend(publicActions);
  const succeeded = async (hash) => {
    const receipt = await client.waitForTransactionReceipt({ hash });
    assert.equal(receipt.status, "success");
    return receipt;
  };

  const deployed = await succeeded(await client.deployContract({ abi, bytecode }));
  const token = { abi, address: deployed.contractAddress };
  const transfer = (amount) => ({ ...token, functionName: "transfer", args: [bob.address, amount] });
  const sent = await succeeded(await client.writeContract(transfer(30n)));

  const balanceAt = (blockNumber) =>
    client.readContract({ ...token, functionName: "balanceOf", args: [alice.address], blockNumber });
  assert.equal(await balanceAt(undefined), 970n);
  assert.equal(await balanceAt(deployed.blockNumber), 1000n);

  const toBob = { ...token, eventName: "Transfer", args: { to: bob.address }, fromBlock: deployed.blockNumber };
  const events = await client.getContractEvents(toBob);
  assert.deepEqual(events.map((event) => [event.transactionHash, event.args.value]), [[sent.transactionHash, 30n]]);

  await assert.rejects(client.simulateContract(transfer(5000n)), /ERC20InsufficientBalance/);
  await assert.rejects(client.readContract({ ...token, functionName: "refuse" }), /not today/);
  const failed = await client.writeContract({ ...transfer(5000n), gas: 100_000n });
  assert.equal((await client.waitForTransactionReceipt({ hash: failed })).status, "reverted");

  const block = await client.getBlock({ blockHash: sent.blockHash, includeTransactions: true });
  assert.equal(block.transactions[sent.transactionIndex].from, alice.address.toLowerCase());
  const fees = await client.getFeeHistory({ blockCount: 1, blockNumber: sent.blockNumber, rewardPercentiles: [50] });
  assert.equal(fees.baseFeePerGas[0] + fees.reward[0][0], sent.effectiveGasPrice);

  console.log(JSON.stringify({ bytecode, addresses: accounts.map((account) => account.address) }));
}

main(process.argv[2]);
