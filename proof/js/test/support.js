import assert from "node:assert/strict";

import { VerifyError } from "colestore-proof";

export const hex = (bytes) => (bytes === null ? null : `0x${Buffer.from(bytes).toString("hex")}`);

/** The reason for which `attempt` throws. It must throw, and nothing but a `VerifyError`. */
export function reasonOf(attempt) {
  try {
    attempt();
  } catch (error) {
    if (error instanceof VerifyError) return error.reason;
    throw error;
  }
  assert.fail("it was accepted");
}
