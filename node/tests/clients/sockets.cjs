// Tries the limits of WebSockets. Usage: node sockets.cjs URL

const assert = require("node:assert/strict");
const { on, once } = require("node:events");
const { setTimeout: sleep } = require("node:timers/promises");
const { WebSocket } = require("ws");

const url = process.argv[2].replace("http", "ws");
const request = (method, ...params) => ({ jsonrpc: "2.0", id: 1, method, params });

async function connect() {
  const socket = new WebSocket(url);
  await once(socket, "open");
  const messages = on(socket, "message");
  socket.next = async () => JSON.parse((await messages.next()).value[0]);
  socket.ask = (body) => (socket.send(typeof body === "string" ? body : JSON.stringify(body)), socket.next());
  return socket;
}

async function main() {
  const socket = await connect();
  assert.equal((await socket.ask("{not json")).error.code, -32700);
  socket.send(JSON.stringify({ jsonrpc: "2.0", method: "eth_chainId" }));
  assert.equal((await socket.ask(request("eth_subscribe", "weather"))).error.code, -32601);

  const replies = await socket.ask(Array(129).fill(request("eth_subscribe", "newPendingTransactions")));
  assert.deepEqual(
    replies.map((reply) => reply.error?.code),
    [...Array(128).fill(undefined), -32005],
  );
  const unsubscribe = request("eth_unsubscribe", replies[0].result);
  const other = await connect();
  assert.equal((await other.ask(unsubscribe)).result, false);
  assert.equal((await socket.ask(unsubscribe)).result, true);

  // Each reply has 2 MiB. While the client reads none, the node must not make all 200.
  other.pause();
  const bulky = request("eth_call", { to: `0x${"cc".repeat(20)}` }, "latest", {
    [`0x${"cc".repeat(20)}`]: { code: "0x621000005ff3" },
  });
  for (let count = 0; count < 200; count++) other.send(JSON.stringify(bulky));
  const more = await Promise.all(Array.from({ length: 62 }, connect));
  await assert.rejects(connect(), /429/);
  await sleep(2000);
  other.resume();
  assert.equal((await other.next()).result.length, 2 + (2 << 20));

  const closed = new Promise((resolve) => more[0].on("close", resolve).on("error", () => {}));
  more[0].send(" ".repeat(2 << 20));
  await closed;
  assert.equal((await socket.ask(request("eth_chainId"))).result, "0x7a69");
  process.exit(0);
}

main();
