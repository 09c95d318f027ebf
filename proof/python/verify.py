"""A second verifier of colestore proofs. It follows docs/proofs.md and docs/digest.md, and needs PyPI's `blake3`."""

import hashlib
import re
import struct
from typing import NamedTuple

from blake3 import blake3

VALUE, ENTRY, TOMBSTONE, NODE, LEAF, BRANCH, LINK, DIGEST, QUESTION = 1, 2, 3, 4, 5, 6, 7, 10, 11
MAX = 2**64 - 1
Version = tuple[int, bytes | None]  # A height, and a value or None for a delete.


class Rejected(Exception):
    """The proof does not answer the question against the digest."""


class Query(NamedTuple):
    """`Query()` asks for the latest version, `Query(to=h)` for the one at a height, `Query(a, b)` for a range."""

    start: int | None = None
    to: int | None = None


def verify(proof: bytes, digest: bytes, key: bytes, query: Query) -> list[Version]:
    """Returns the versions that the proof shows, oldest first, or raises Rejected."""
    return Verifier(proof, key, query).run(digest)


def require(condition: object, cause: str) -> None:
    if not condition:
        raise Rejected(cause)


def gear(byte: int) -> int:
    x = (byte + 1) * 0x9E3779B97F4A7C15 & MAX
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & MAX
    x = (x ^ x >> 27) * 0x94D049BB133111EB & MAX
    return x ^ x >> 31


class Verifier:
    """One pass over a proof. Places are written b (before), i (inside) and a (after); h is a hidden subtree."""

    def __init__(self, proof: bytes, key: bytes, query: Query) -> None:
        self.proof, self.at, self.key, self.start = proof, 0, key, query.start
        self.to = MAX if query.to is None else query.to
        self.answer: list[Version] = []
        require(1 <= len(key) <= 1024 and 0 <= (self.start or 0) <= self.to <= MAX, "invalid question")
        require(self.take(4) == b"CSP\x01", "not a proof of format version 1")
        self.params = self.take(14)
        self.function, size, limit, ratio, delay, self.m, self.e, self.f = struct.unpack("<BIIBBBBB", self.params)
        require(self.function in (1, 2) and 1 <= size <= 2**24 and 1 <= limit <= 2**30, "invalid parameters")
        require(2 <= ratio <= 64 and delay <= ratio and 2 <= self.m <= 32, "invalid parameters")
        require(self.e in (2, 4, 8, 16) and self.e < self.f <= 64, "invalid parameters")
        asked = (2, self.start, self.to) if self.start is not None else (int(query.to is not None), 0, query.to or 0)
        require(self.take(8) == self.hash(QUESTION, struct.pack("<BQQH", *asked, len(key)) + key)[:8], "other question")

    def take(self, count: int) -> bytes:
        require(self.at + count <= len(self.proof), "cut short")
        self.at += count
        return self.proof[self.at - count : self.at]

    def varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.take(1)[0]
            value |= (byte & 127) << shift
            if byte < 128:
                require((byte or not shift) and value <= MAX, "bad varint")
                return value
        raise Rejected("bad varint")

    def hash(self, domain: int, message: bytes) -> bytes:
        if self.function == 2:
            return hashlib.sha256(bytes([domain]) + message).digest()
        padding = b"" if domain == VALUE else bytes(-len(message) % 64)
        return blake3(message + padding, key=b"colestore commitment v1 domain " + bytes([domain])).digest()

    def run(self, digest: bytes) -> list[Version]:
        lineage, chain, links = self.take(32), bytes(32), []
        while (level := self.take(1)[0]) != 255:
            count, first = self.varint(), self.varint()
            last = first + self.varint()
            require(last <= MAX, "bad height")
            if first > self.to or last < (self.start or 0):
                root = self.take(32)
            else:
                root = self.leaves(count) if level else self.tree()[2:]
            links.append(struct.pack("<BQQQ", level, count, first, last) + root)
            if self.answer if self.start is None else first <= self.start:
                chain = self.take(32)
                break
        require(self.at == len(self.proof), "bytes left over")
        for link in reversed(links):
            chain = self.hash(LINK, link + chain)
        require(self.hash(DIGEST, self.params + lineage + chain) == digest, "wrong digest")
        return sorted(self.answer, key=lambda version: version[0])

    def item(self) -> tuple[bytes, int, str, bytes]:
        """Reads an item, and returns its key, height, place and `version`."""
        shared = self.varint()
        rest = self.take(self.varint())
        key, height, code = self.key[:shared] + rest, self.varint(), self.varint()
        require(shared <= len(self.key) and len(key) <= 1024 and code <= 2**24 + 1, "bad length")
        require(not rest or rest[:1] != self.key[shared : shared + 1], "the shared prefix is too short")
        inside = key == self.key and self.start is not None and height >= self.start
        place = "a" if (key, height) > (self.key, self.to) else "i" if inside else "b"
        length = max(code - 1, 0)
        if key == self.key and place == ("b" if self.start is None else "i"):
            value = self.take(length)
            self.answer.append((height, value if code else None))
            body = value if length <= 64 else self.hash(VALUE, value)
        else:
            body = self.take(length if length <= 64 else 32)
        return key, height, place, struct.pack("<QHI", height, len(key), code) + key + body

    def tree(self) -> bytes:
        """Reads an opened tree, and returns its root as a `subtree`."""
        root, places = self.subtree(67)
        require(places.strip("h") and re.fullmatch("(h*b)?i*(ah*)?", places), "the entries do not enclose the question")
        return root

    def subtree(self, parent: int) -> tuple[bytes, str]:
        start = self.take(1)[0]
        require(start % 128 < parent, "levels must fall")
        if start >= 128:
            return bytes([start - 128]) + self.take(33), "h"
        if start == 0:
            _, _, place, version = self.item()
            entry = self.hash(ENTRY if any(version[10:14]) else TOMBSTONE, version)
            fingerprint = 0
            for byte in entry:
                fingerprint = (2 * fingerprint + gear(byte)) & MAX
            return bytes([0, min(64 - fingerprint.bit_length(), 24) // (self.e.bit_length() - 1)]) + entry, place
        count = self.take(1)[0]
        require(2 <= count <= self.f, "bad number of children")
        children = [self.subtree(start) for _ in range(count)]
        places = "".join(places for _, places in children)
        require(places.strip("h"), "a node shows no entry")
        node = self.hash(NODE, bytes([start, count]) + b"".join(child for child, _ in children))
        return bytes([start, children[-1][0][1]]) + node, places

    def leaf(self) -> tuple[str, bytes]:
        key, height, _, version = self.item()
        history = self.take(1)
        require(history[0] <= 1, "bad history flag")
        if history[0] and key == self.key and height > (self.to if self.start is None else self.start):
            history += self.tree()
        elif history[0]:
            level = self.take(1)[0]
            require(level >= 128, "a version tree is opened for nothing")
            history += bytes([level - 128]) + self.take(33)
        return "<" if key < self.key else "=" if key == self.key else ">", self.hash(LEAF, version + history)

    def leaves(self, width: int) -> bytes:
        position, count = self.varint(), self.take(1)[0]
        require(count in (1, 2) and position + count <= width, "bad position")
        leaves = [self.leaf() for _ in range(count)]
        order, known = "".join(order for order, _ in leaves), [leaf for _, leaf in leaves]
        require(order in ("=", "<>") or (order, position) in ((">", 0), ("<", width - 1)), "the key is not enclosed")
        while width > 1:
            end = position + len(known)
            row = [self.take(32) for _ in range(position % self.m)] + known
            row += [self.take(32) for _ in range(min(-end % self.m, width - end))]
            chunks = [row[at : at + self.m] for at in range(0, len(row), self.m)]
            known = [chunk[0] if len(chunk) == 1 else self.hash(BRANCH, b"".join(chunk)) for chunk in chunks]
            position, width = position // self.m, -(-width // self.m)
        return known[0]
