import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

import { codeBlock } from "../../tests/support/manual.js";

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));

test("the packed package installs elsewhere, where the README's example runs and type-checks", (t) => {
  const dir = mkdtempSync(join(tmpdir(), "colestore-package-"));
  t.after(() => rmSync(dir, { recursive: true }));
  // The variables that `npm test` sets would tie the new project to this workspace.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("npm_")));
  const run = (program, args, cwd = dir) => execFileSync(program, args, { cwd, env, encoding: "utf8" });

  // Other tests are reading `dist`, so it is packed as it is, and not built again.
  const packed = run("npm", ["pack", "--ignore-scripts", "--silent", "--pack-destination", dir], path("..")).trim();
  writeFileSync(join(dir, "package.json"), JSON.stringify({ type: "module" }));
  run("npm", ["install", "--prefer-offline", "--no-audit", "--no-fund", "--silent", `./${packed}`]);

  const example = codeBlock("proof/js/README.md", "js");
  const otherEntries = 'export * from "colestore-proof/evm";\nexport * from "colestore-proof/validator";\n';
  writeFileSync(join(dir, "example.js"), otherEntries + example);
  assert.equal(run(process.execPath, ["example.js"]), "100\n");
  const checks = ["--noEmit", "--strict", "--checkJs", "--module", "nodenext", "--skipLibCheck"];
  run(process.execPath, [fileURLToPath(import.meta.resolve("typescript/bin/tsc")), ...checks, "example.js"]);
});
