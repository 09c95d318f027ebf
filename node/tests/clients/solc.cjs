#!/usr/bin/env node
// The two commands of the native solc that forge uses, on npm's solc.

const { readFileSync } = require("node:fs");
const solc = require("solc");

const version = `Version: ${solc.version().replace(/\.Emscripten.*/, "")}`;
console.log(process.argv.includes("--version") ? version : solc.compile(readFileSync(0, "utf8")));
