import assert from "node:assert/strict";
import { test } from "node:test";

import { accountKey, decodeAccount, decodeSlot, slotKey } from "colestore-proof/evm";
import { keccak256, toRlp } from "viem";

import { hex, reasonOf } from "./support.js";

const ADDRESS = `0x${"aB".repeat(20)}`;
const CODE_HASH = `0x${"11".repeat(32)}`;

test("keys follow the layout", () => {
  assert.equal(hex(accountKey(ADDRESS)), `0x01${"ab".repeat(20)}`);
  for (const slot of [258, 258n, `0x${"00".repeat(30)}0102`]) {
    assert.equal(hex(slotKey(ADDRESS, slot)), `0x01${"ab".repeat(20)}${"00".repeat(30)}0102`);
  }
  for (const slot of [-1, 2n ** 256n, "0x01"])
    assert.equal(
      reasonOf(() => slotKey(ADDRESS, slot)),
      "InvalidQuestion",
    );
  assert.equal(
    reasonOf(() => accountKey("0xab")),
    "InvalidQuestion",
  );
});

test("an account is decoded with and without code", () => {
  const decoded = (fields) => {
    const { nonce, balance, codeHash } = decodeAccount(toRlp(fields));
    return [nonce, balance, hex(codeHash)];
  };
  assert.deepEqual(decoded(["0x", "0x0100"]), [0n, 256n, keccak256("0x")]);
  assert.deepEqual(decoded(["0x07", `0x${"ff".repeat(32)}`, CODE_HASH]), [7n, 2n ** 256n - 1n, CODE_HASH]);
});

test("a value that is not an account in its one encoding is refused", () => {
  const lists = [
    ["0x01"],
    ["0x00", "0x01"],
    [`0x${"01".repeat(9)}`, "0x01"],
    ["0x01", `0x${"01".repeat(33)}`],
    ["0x01", ["0x01"]],
    ["0x01", "0x01", "0x11"],
    ["0x01", "0x01", keccak256("0x")],
    ["0x01", "0x01", `0x${"00".repeat(32)}`],
    ["0x01", "0x01", CODE_HASH, "0x01"],
  ];
  for (const value of [...lists.map((list) => toRlp(list)), "0x", "0x820101", "0xc2010100", "0xc3810101", "0xc301"]) {
    assert.equal(
      reasonOf(() => decodeAccount(value)),
      "Malformed",
      value,
    );
  }
});

test("a slot is a number without leading zeros", () => {
  assert.equal(decodeSlot("0x0100"), 256n);
  for (const value of ["0x", "0x00", "0x0001", `0x${"01".repeat(33)}`]) {
    assert.equal(
      reasonOf(() => decodeSlot(value)),
      "Malformed",
    );
  }
});
