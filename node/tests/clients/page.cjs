// Opens a page of each host in Chromium, and has it ask the node for the chain id through ethers.
// Usage: node page.cjs URL HOST...   Prints what each page got, with null where the browser or the node refused.

const { execSync } = require("node:child_process");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { dirname, join } = require("node:path");
const { chromium } = require("playwright-core");

const ETHERS = join(dirname(require.resolve("ethers")), "../dist/ethers.umd.min.js");

// Runs in the page.
async function ask(url) {
  const { JsonRpcProvider, WebSocketProvider } = globalThis.ethers;
  const provider = new JsonRpcProvider(url, 1, { staticNetwork: true });
  const http = await provider.send("eth_chainId", []).then(Number, () => null);
  const socket = new WebSocketProvider(url.replace("http", "ws"));
  const webSocket = await new Promise((resolve) => {
    socket.websocket.onerror = () => resolve(null);
    socket.once("block", async () => resolve(Number(await socket.send("eth_chainId", []))));
  });
  return { http, webSocket };
}

async function main(url, ...hosts) {
  const server = createServer((_, response) => response.setHeader("content-type", "text/html").end("<p>A dapp</p>"));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  const browser = await chromium.launch({
    executablePath: execSync("command -v chromium", { encoding: "utf8" }).trim(),
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--no-proxy-server",
      `--host-resolver-rules=MAP *.test 127.0.0.1:${port}`,
    ],
  });
  try {
    const answers = [];
    for (const host of hosts) {
      const page = await browser.newPage();
      await page.goto(host.endsWith(".test") ? `http://${host}` : `http://${host}:${port}`, { timeout: 120_000 });
      await page.addScriptTag({ path: ETHERS });
      answers.push(await page.evaluate(ask, url));
    }
    console.log(JSON.stringify(answers));
  } finally {
    await browser.close();
    server.close();
  }
}

main(...process.argv.slice(2));
