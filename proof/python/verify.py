"""A verifier of colestore proofs, written from docs/digest.md and docs/proofs.md.

It needs the `verifier` directory beside it, and `pip install blake3`.
"""

from collections.abc import Sequence

from verifier.encoding import U64_MAX, Reader, Rejected, require
from verifier.hashing import Domain, Params, read_params
from verifier.key_range import KeyPage, KeyRange, PageQuestion
from verifier.links import read_chain
from verifier.question import MAX_KEY, Query, Question, Version, require_valid_keys
from verifier.trees import Context

__all__ = [
    "U64_MAX",
    "KeyPage",
    "KeyRange",
    "Query",
    "Rejected",
    "Verifier",
    "Version",
    "verify",
    "verify_key_page",
    "verify_key_range",
    "verify_many",
]

# The format versions under `classic` and under `compact`.
ONE_KEY_VERSIONS = (1, 2)
LIST_VERSIONS = (3, 4)
KEY_RANGE_VERSIONS = (7, 8)


def verify(proof: bytes, digest: bytes, key: bytes, query: Query) -> list[Version]:
    """Returns the versions of `key` that answer `query`, oldest first, or raises `Rejected`."""
    return Verifier(proof, key, query).verify(digest)[0]


def verify_many(proof: bytes, digest: bytes, keys: Sequence[bytes], query: Query) -> list[list[Version]]:
    """Checks a proof for a list of keys, and returns an answer for each key in the order given."""
    return Verifier(proof, list(keys), query).verify(digest)


def verify_key_range(proof: bytes, digest: bytes, key_range: KeyRange, query: Query) -> dict[bytes, list[Version]]:
    """Returns every key of `key_range` that has an answer, in order. Rejects a proof that ends early."""
    page = verify_key_page(proof, digest, key_range, query)
    require(page.rest is None, "ends before the key range does")
    return page.answers


def verify_key_page(proof: bytes, digest: bytes, key_range: KeyRange, query: Query) -> KeyPage:
    """Like `verify_key_range`, for a proof that may end early. Ask about the page's `rest` until there is none."""
    reader = Reader(bytes(proof))
    params = read_head(reader, KEY_RANGE_VERSIONS)
    next_key = reader.take(reader.varint())
    require(len(next_key) <= MAX_KEY, "the key at which it ends is too long")
    question = PageQuestion(key_range, next_key or None, query)
    check_body(Context(reader, params, question), digest)
    return question.result(params)


class Verifier:
    """One pass over one proof, for one key or for a list of keys. It starts by reading the parameters."""

    def __init__(self, proof: bytes, key: bytes | list[bytes], query: Query) -> None:
        self.keys = [bytes(each) for each in (key if isinstance(key, list) else [key])]
        require_valid_keys(self.keys)
        self.question = Question(self.keys, query)
        self.reader = Reader(bytes(proof))
        self.params = read_head(self.reader, LIST_VERSIONS if isinstance(key, list) else ONE_KEY_VERSIONS)
        self.tag = self.question.tag(self.params)

    def verify(self, digest: bytes) -> list[list[Version]]:
        check_body(Context(self.reader, self.params, self.question), digest)
        return [self.question.answer(key, self.params) for key in self.keys]


def read_head(reader: Reader, versions: tuple[int, int]) -> Params:
    """Reads all up to the parameters, of a proof that must have one of `versions`."""
    require(reader.take(3) == b"CSP", "not a proof")
    classic, compact = versions
    version = reader.u8()
    require(version in versions, f"not a proof of format version {classic} or {compact}")
    return read_params(reader, compact=version == compact)


def check_body(context: Context, digest: bytes) -> None:
    """Reads all from the tag on, and checks it against the digest."""
    reader, params, question = context
    require(reader.take(8) == question.tag(params), "made for another question")
    lineage = reader.hash()
    chain = read_chain(context)
    reader.finish()
    domain = Domain.DIGEST if params.eras is None else Domain.COMPACT
    require(params.hash(domain, params.encoded + lineage + chain) == digest, "does not match the digest")
