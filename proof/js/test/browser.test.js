import assert from "node:assert/strict";
import { test } from "node:test";

import { vectors } from "../../tests/support/cases.js";
import { bundle, openPage } from "./browser.js";
import { expected } from "./outcome.js";

test("in Chromium, every vector gives its answer and its forgeries are refused", async (t) => {
  const page = await openPage(t, {
    "/": "<!doctype html>",
    "/outcome.js": await bundle('export * from "./outcome.js";'),
  });
  const all = vectors();
  const results = await page.evaluate(async (all) => {
    const { outcome } = await import("/outcome.js");
    const attempt = (vector, proof) => {
      try {
        return outcome(vector, proof);
      } catch (error) {
        return error.name;
      }
    };
    return all.map((vector) => [vector.proof, ...vector.forgeries].map((proof) => attempt(vector, proof)));
  }, all);
  assert.deepEqual(
    results,
    all.map((vector) => [expected(vector), ...vector.forgeries.map(() => "VerifyError")]),
  );
});
