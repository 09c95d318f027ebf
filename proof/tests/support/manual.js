import { readFileSync } from "node:fs";

/** The first block of code in `language` on a page, whose path is from the repository's root. */
export function codeBlock(page, language) {
  const text = readFileSync(new URL(`../../../${page}`, import.meta.url), "utf8");
  return text.split(`\`\`\`${language}\n`)[1].split("```")[0];
}
