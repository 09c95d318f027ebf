"""Checks that verify.py accepts every proof of a vectors file, with the right answer, and rejects altered ones."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from verify import U64_MAX, Query, Rejected, Verifier, Version, verify

TAG = slice(18, 26)


class Attempt(NamedTuple):
    proof: bytes
    digest: bytes
    key: bytes
    query: Query


def outcome(attempt: Attempt) -> list[Version] | None:
    """The answer, or None for a rejection. Any other exception fails the check."""
    try:
        return verify(*attempt)
    except Rejected:
        return None


def true_answer(blocks: list[Any], key: bytes, query: Query) -> list[Version]:
    to = U64_MAX if query.to is None else query.to
    versions: list[Version] = []
    for block in blocks:
        if key.hex() in block["writes"] and (query.start or 0) <= block["height"] <= to:
            value = block["writes"][key.hex()]
            versions.append((block["height"], None if value is None else bytes.fromhex(value)))
    return versions[-1:] if query.start is None else versions


def altered_bytes(proof: bytes) -> Iterator[bytes]:
    for at, byte in enumerate(proof):
        yield proof[:at] + bytes([byte ^ 1 << at % 8]) + proof[at + 1 :]
        yield proof[:at]
        if byte < 128:  # If this ends a varint, the same number in a longer form.
            yield proof[:at] + bytes([byte | 128, 0]) + proof[at + 1 :]
    for extra in (b"\0", b"\xff", bytes(32)):
        yield proof + extra


def other_questions(true: Attempt, blocks: list[Any]) -> Iterator[Attempt]:
    keys = {bytes.fromhex(key) for block in blocks for key in block["writes"]} | {true.key + b"\0", b"\0", b"\xff"}
    heights = [0, *(block["height"] for block in blocks), U64_MAX]
    queries = [Query(), *(Query(start, to) for to in heights for start in [None, *heights] if (start or 0) <= to)]
    yield from (true._replace(key=key) for key in sorted(keys) if key != true.key)
    yield from (true._replace(query=query) for query in queries if query != true.query)


def retagged(attempt: Attempt) -> Attempt:
    """Gives a proof the tag of the attempt's question, as a forger would, so that the other rules must judge it."""
    tag = Verifier(attempt.proof, attempt.key, attempt.query).tag
    return attempt._replace(proof=attempt.proof[: TAG.start] + tag + attempt.proof[TAG.stop :])


def check(case: Any, all_blocks: list[Any]) -> int:
    """Checks one proof, and returns how many altered ones were rejected."""
    blocks = [block for block in all_blocks if block["height"] <= case["against"]]
    query = Query(case.get("from"), case.get("to", case.get("at")))
    true = Attempt(bytes.fromhex(case["proof"]), bytes.fromhex(blocks[-1]["digest"]), bytes.fromhex(case["key"]), query)
    answer = [[height, None if value is None else value.hex()] for height, value in verify(*true)]
    if answer != case["answer"]:
        sys.exit(f"wrong answer {answer} for {case}")

    proofs = [*altered_bytes(true.proof), *map(bytes.fromhex, case.get("forgeries", []))]
    digests = {b"", true.digest[::-1], *(bytes.fromhex(block["digest"]) for block in all_blocks)} - {true.digest}
    questions = list(other_questions(true, blocks))
    altered = [
        *(true._replace(proof=proof) for proof in proofs),
        *(true._replace(digest=digest) for digest in digests),
        *(true._replace(key=key) for key in (b"", bytes(1025), bytes(65536))),
        *(true._replace(query=bad) for bad in (Query(1, 0), Query(0, None), Query(-1, 0), Query(to=U64_MAX + 1))),
        *questions,
    ]
    for attempt in altered:
        if outcome(attempt) is not None:
            sys.exit(f"accepted the altered proof {attempt}")
    for attempt in map(retagged, questions):
        if outcome(attempt) not in (None, true_answer(blocks, attempt.key, attempt.query)):
            sys.exit(f"accepted a wrong answer from {attempt}")
    return len(altered)


def main(path: Path) -> None:
    rejected = [check(case, chain["blocks"]) for chain in json.loads(path.read_text()) for case in chain["proofs"]]
    print(f"{len(rejected)} accepted, {sum(rejected)} rejected")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
