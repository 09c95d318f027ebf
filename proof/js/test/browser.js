// Headless Chromium, and a server on loopback for the pages that it opens.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";

import { build } from "esbuild";
import { chromium } from "playwright-core";

import { PATIENCE_MILLIS } from "../../tests/support/processes.js";

/** A module's source and all that it imports, as one module for a browser. Imports are relative to this directory. */
export async function bundle(contents) {
  const stdin = { contents, loader: "ts", resolveDir: fileURLToPath(new URL(".", import.meta.url)) };
  const { outputFiles } = await build({ stdin, bundle: true, format: "esm", platform: "browser", write: false });
  return outputFiles[0].text;
}

/** Serves `files` by their paths for the length of a test, and opens the one at `/`. */
export async function openPage(test, files) {
  const server = createServer(({ url }, response) => {
    response.writeHead(url in files ? 200 : 404, { "content-type": url === "/" ? "text/html" : "text/javascript" });
    response.end(files[url]);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());

  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({
    executablePath,
    args: ["--disable-gpu", "--disable-quic"],
    timeout: PATIENCE_MILLIS,
  });
  test.after(() => browser.close());
  const page = await browser.newPage();
  page.setDefaultTimeout(PATIENCE_MILLIS);
  await page.goto(`http://localhost:${server.address().port}/`);
  return page;
}
