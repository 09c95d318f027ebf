"""Checks that verify.py accepts every proof of a vectors file, with the right answer, and rejects altered ones."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from verify import (
    U64_MAX,
    KeyRange,
    Query,
    Rejected,
    Verifier,
    Version,
    verify,
    verify_key_page,
    verify_key_range,
    verify_many,
)

Asked = bytes | list[bytes]  # One key, or a list of keys.


class Attempt(NamedTuple):
    proof: bytes
    digest: bytes
    asked: Asked
    query: Query


def keys_of(asked: Asked) -> list[bytes]:
    return asked if isinstance(asked, list) else [asked]


def answers_to(attempt: Attempt) -> list[list[Version]]:
    proof, digest, asked, query = attempt
    if isinstance(asked, list):
        return verify_many(proof, digest, asked, query)
    return [verify(proof, digest, asked, query)]


def outcome(attempt: Attempt) -> list[list[Version]] | None:
    """The answers, or None for a rejection. Any other exception fails the check."""
    try:
        return answers_to(attempt)
    except Rejected:
        return None


def true_answer(blocks: list[Any], key: bytes, query: Query, compact: bool) -> list[Version]:
    to = U64_MAX if query.to is None else query.to
    versions: list[Version] = []
    for block in blocks:
        if key.hex() in block["writes"] and (query.start or 0) <= block["height"] <= to:
            value = block["writes"][key.hex()]
            versions.append((block["height"], None if value is None else bytes.fromhex(value)))
    if query.start is not None:
        return versions
    return [(height, value) for height, value in versions[-1:] if value is not None or not compact]


def answers_in_hex(answers: Iterable[list[Version]]) -> list[Any]:
    return [[[height, None if value is None else value.hex()] for height, value in answer] for answer in answers]


def altered_bytes(proof: bytes) -> Iterator[bytes]:
    for at, byte in enumerate(proof):
        yield proof[:at] + bytes([byte ^ 1 << at % 8]) + proof[at + 1 :]
        yield proof[:at]
        if byte < 128:  # If this ends a varint, the same number in a longer form.
            yield proof[:at] + bytes([byte | 128, 0]) + proof[at + 1 :]
    for extra in (b"\0", b"\xff", bytes(32)):
        yield proof + extra


def other_keys(asked: Asked, blocks: list[Any]) -> Iterator[Asked]:
    """Each other key in place of a single one. For a list: one key more, one less, or another in place of its last."""
    keys = keys_of(asked)
    written = {bytes.fromhex(key) for block in blocks for key in block["writes"]}
    others = sorted((written | {keys[0] + b"\0", b"\0", b"\xff"}) - set(keys))
    if not isinstance(asked, list):
        yield from others
        return
    yield from ([*keys, other] for other in others)
    yield from ([*keys[:-1], other] for other in others)
    if len(set(keys)) > 1:
        yield from ([key for key in keys if key != left_out] for left_out in sorted(set(keys)))


def other_questions(true: Attempt, blocks: list[Any]) -> Iterator[Attempt]:
    heights = [0, *(block["height"] for block in blocks), U64_MAX]
    queries = [Query(), *(Query(start, to) for to in heights for start in [None, *heights] if (start or 0) <= to)]
    yield from (true._replace(asked=asked) for asked in other_keys(true.asked, blocks))
    yield from (true._replace(query=query) for query in queries if query != true.query)


def invalid_keys(asked: Asked) -> list[Asked]:
    bad = [b"", bytes(1025), bytes(65536)]
    if not isinstance(asked, list):
        return [*bad]
    too_many = [number.to_bytes(2, "big") for number in range(1025)]
    return [[], too_many, *([*asked, key] for key in bad)]


def retagged(attempt: Attempt) -> Attempt:
    """Gives a proof the tag of the attempt's question, as a forger would, so that the other rules must judge it."""
    verifier = Verifier(attempt.proof, attempt.asked, attempt.query)
    at = verifier.reader.offset
    return attempt._replace(proof=attempt.proof[:at] + verifier.tag + attempt.proof[at + len(verifier.tag) :])


def check(case: Any, all_blocks: list[Any]) -> int:
    """Checks one proof, and returns how many altered ones were rejected."""
    blocks = [block for block in all_blocks if block["height"] <= case["against"]]
    asked: Asked = [bytes.fromhex(key) for key in case["keys"]] if "keys" in case else bytes.fromhex(case["key"])
    query = Query(case.get("from"), case.get("to", case.get("at")))
    true = Attempt(bytes.fromhex(case["proof"]), bytes.fromhex(blocks[-1]["digest"]), asked, query)
    compact = Verifier(true.proof, asked, query).params.eras is not None

    def true_answers(attempt: Attempt) -> list[list[Version]]:
        return [true_answer(blocks, key, attempt.query, compact) for key in keys_of(attempt.asked)]

    answers = answers_to(true)
    in_hex = answers_in_hex(answers)
    if in_hex != (case["answers"] if "keys" in case else [case["answer"]]) or answers != true_answers(true):
        sys.exit(f"wrong answer {in_hex} for {case}")
    if isinstance(asked, list):
        reordered = true._replace(asked=[*reversed(asked), asked[0]])
        if outcome(reordered) != true_answers(reordered):
            sys.exit(f"the order of the keys, or a repeated one, changes the answers for {case}")

    proofs = [*altered_bytes(true.proof), *map(bytes.fromhex, case.get("forgeries", []))]
    digests = {b"", true.digest[::-1], *(bytes.fromhex(block["digest"]) for block in all_blocks)} - {true.digest}
    questions = list(other_questions(true, blocks))
    altered = [
        *(true._replace(proof=proof) for proof in proofs),
        *(true._replace(digest=digest) for digest in digests),
        *(true._replace(asked=bad) for bad in invalid_keys(asked)),
        *(true._replace(query=bad) for bad in (Query(1, 0), Query(0, None), Query(-1, 0), Query(to=U64_MAX + 1))),
        true._replace(asked=asked[0] if isinstance(asked, list) else [asked]),
        *questions,
    ]
    for attempt in altered:
        if outcome(attempt) is not None:
            sys.exit(f"accepted the altered proof {attempt}")
    for attempt in map(retagged, questions):
        if (accepted := outcome(attempt)) is not None and accepted != true_answers(attempt):
            sys.exit(f"accepted a wrong answer from {attempt}")
    return len(altered)


def is_rejected(verifier: Callable[..., object], *arguments: object) -> bool:
    try:
        verifier(*arguments)
    except Rejected:
        return True
    return False


def check_key_range(case: Any, all_blocks: list[Any]) -> int:
    """Like `check`, for a proof of a key range."""
    blocks = [block for block in all_blocks if block["height"] <= case["against"]]
    low = bytes.fromhex(case["low"])
    high, next_key = (None if case[name] is None else bytes.fromhex(case[name]) for name in ("high", "next"))
    keys = KeyRange(low, high)
    query = Query(case.get("from"), case.get("to", case.get("at")))
    proof = bytes.fromhex(case["proof"])
    digest = bytes.fromhex(blocks[-1]["digest"])

    written = sorted({bytes.fromhex(key) for block in blocks for key in block["writes"]})
    in_page = filter(KeyRange(low, next_key or high).has, written)
    # A point query about a key range reports no deletes, under either preset.
    truth = [(key, answer) for key in in_page if (answer := true_answer(blocks, key, query, compact=True))]
    answers, rest = verify_key_page(proof, digest, keys, query)
    in_hex = ([key.hex() for key in answers], answers_in_hex(answers.values()))
    is_as_published = in_hex == (case["keys"], case["answers"])
    if not is_as_published or list(answers.items()) != truth or rest != (next_key and KeyRange(next_key, high)):
        sys.exit(f"wrong answer {answers} for {case}")
    if is_rejected(verify_key_range, proof, digest, keys, query) != (rest is not None):
        sys.exit(f"a page and a whole range are mistaken for each other in {case}")

    proofs = [*altered_bytes(proof), *map(bytes.fromhex, case["forgeries"])]
    other_ranges = [KeyRange(low + b"\0", high), KeyRange.prefix(low + b"\xff"), KeyRange(bytes(65536))]
    altered = [
        *((other, digest, keys, query) for other in proofs),
        *((proof, digest, other, query) for other in other_ranges),
        (proof, digest[::-1], keys, query),
        (proof, digest, keys, Query(0, 0)),
    ]
    for arguments in altered:
        if not is_rejected(verify_key_page, *arguments):
            sys.exit(f"accepted the altered proof {arguments}")
    return len(altered)


def main(*paths: Path) -> None:
    chains = [chain for path in paths for chain in json.loads(path.read_text())]
    cases = [(case, chain["blocks"]) for chain in chains for case in chain["proofs"]]
    rejected = [(check_key_range if "low" in case else check)(case, blocks) for case, blocks in cases]
    print(f"{len(rejected)} accepted, {sum(rejected)} rejected")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
