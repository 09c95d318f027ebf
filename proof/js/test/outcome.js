// Runs a case of the vectors or the corpus. It has no part of Node.js, so that a browser can run it too.

import { verify, verifyKeyPage, verifyMany } from "colestore-proof";

const hex = (bytes) => bytes && `0x${Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;

/** What `proof` shows about a case's question, in the shape that the case has it. */
export function outcome({ form, digest, keys, range, query }, proof) {
  const versionsOf = (answer) => answer.versions.map(({ height, value }) => ({ height, value: hex(value) }));
  if (form === "range") {
    const { answers, rest } = verifyKeyPage(proof, digest, range, query);
    return {
      keys: answers.map(({ key }) => hex(key)),
      answers: answers.map(versionsOf),
      next: hex(rest && rest.start),
    };
  }
  const answers = form === "list" ? verifyMany(proof, digest, keys, query) : [verify(proof, digest, keys[0], query)];
  return { keys, answers: answers.map(versionsOf), next: null };
}

export const expected = ({ keys, answers, next }) => ({ keys, answers, next });
