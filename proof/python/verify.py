"""A verifier of colestore proofs, written from docs/digest.md and docs/proofs.md.

It needs the `verifier` directory beside it, and `pip install blake3`.
"""

from collections.abc import Sequence

from verifier.encoding import U64_MAX, Reader, Rejected, require
from verifier.hashing import Domain, read_params
from verifier.links import read_chain
from verifier.question import Query, Question, Version
from verifier.trees import Context

__all__ = ["U64_MAX", "Query", "Rejected", "Verifier", "Version", "verify", "verify_many"]

# The format versions under `classic` and under `compact`.
ONE_KEY_VERSIONS = (1, 2)
LIST_VERSIONS = (3, 4)


def verify(proof: bytes, digest: bytes, key: bytes, query: Query) -> list[Version]:
    """Returns the versions of `key` that answer `query`, oldest first, or raises `Rejected`."""
    return Verifier(proof, key, query).verify(digest)[0]


def verify_many(proof: bytes, digest: bytes, keys: Sequence[bytes], query: Query) -> list[list[Version]]:
    """Checks a proof for a list of keys, and returns an answer for each key in the order given."""
    return Verifier(proof, list(keys), query).verify(digest)


class Verifier:
    """One pass over one proof, for one key or for a list of keys. It starts by reading the parameters."""

    def __init__(self, proof: bytes, key: bytes | list[bytes], query: Query) -> None:
        self.keys = [bytes(each) for each in (key if isinstance(key, list) else [key])]
        self.question = Question(self.keys, query)
        self.reader = Reader(bytes(proof))
        require(self.reader.take(3) == b"CSP", "not a proof")
        classic, compact = LIST_VERSIONS if isinstance(key, list) else ONE_KEY_VERSIONS
        version = self.reader.u8()
        require(version in (classic, compact), f"not a proof of format version {classic} or {compact}")
        self.params = read_params(self.reader, compact=version == compact)
        self.tag = self.question.tag(self.params)

    def verify(self, digest: bytes) -> list[list[Version]]:
        require(self.reader.take(8) == self.tag, "made for another question")
        lineage = self.reader.hash()
        chain = read_chain(Context(self.reader, self.params, self.question))
        self.reader.finish()
        domain = Domain.DIGEST if self.params.eras is None else Domain.COMPACT
        require(self.params.hash(domain, self.params.encoded + lineage + chain) == digest, "does not match the digest")
        return [self.question.answer(key, self.params) for key in self.keys]
