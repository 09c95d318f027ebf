"""Checks that verify.py accepts every proof of a vectors file, with the right answer, and rejects altered ones."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from verify import Query, Rejected, verify

Attempt = tuple[bytes, bytes, bytes, Query]


def alterations(proof: bytes, digest: bytes, key: bytes, query: Query) -> Iterator[Attempt]:
    for at, byte in enumerate(proof):
        yield proof[:at] + bytes([byte ^ 1 << at % 8]) + proof[at + 1 :], digest, key, query
    yield proof[:-1], digest, key, query
    yield proof + b"\0", digest, key, query
    yield proof, digest[::-1], key, query
    yield proof, digest, key + b"\0", query
    yield proof, digest, key, Query(query.start, (query.to or 0) ^ 1)


def accepts(attempt: Attempt) -> bool:
    try:
        verify(*attempt)
    except Rejected:
        return False
    return True


def main(path: Path) -> None:
    accepted = rejected = 0
    for chain in json.loads(path.read_text()):
        digests = {block["height"]: bytes.fromhex(block["digest"]) for block in chain["blocks"]}
        for case in chain["proofs"]:
            query = Query(case.get("from"), case.get("to", case.get("at")))
            true = bytes.fromhex(case["proof"]), digests[case["against"]], bytes.fromhex(case["key"]), query
            answer = [[height, None if value is None else value.hex()] for height, value in verify(*true)]
            if answer != case["answer"]:
                sys.exit(f"wrong answer {answer} for {case}")
            accepted += 1
            forged = [(bytes.fromhex(forgery), *true[1:]) for forgery in case.get("forgeries", [])]
            for attempt in [*alterations(*true), *forged]:
                if accepts(attempt):
                    sys.exit(f"accepted the altered proof {attempt}")
                rejected += 1
    print(f"{accepted} accepted, {rejected} rejected")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
