"""A verifier of colestore proofs, written from docs/digest.md and docs/proofs.md. It needs `pip install blake3`."""

import hashlib
import struct
from functools import cache
from typing import NamedTuple

from blake3 import blake3

VALUE, ENTRY, TOMBSTONE, NODE, LEAF, BRANCH, LINK, DIGEST, QUESTION = 1, 2, 3, 4, 5, 6, 7, 10, 11
BEFORE, INSIDE, AFTER, HIDDEN = "before", "inside", "after", "hidden"
U64_MAX, MAX_KEY, MAX_VALUE, MAX_INLINE, MAX_LEVEL = 2**64 - 1, 1024, 2**24, 64, 66
Version = tuple[int, bytes | None]  # A height, and a value or None for a delete.


class Rejected(Exception):
    """The proof does not answer this question against this digest."""


class Query(NamedTuple):
    """`Query()` is Latest, `Query(to=h)` is At, and `Query(start, to)` is Range."""

    start: int | None = None
    to: int | None = None


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise Rejected(reason)


@cache
def gear(index: int) -> int:
    x = (index + 1) * 0x9E3779B97F4A7C15 & U64_MAX
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & U64_MAX
    x = (x ^ x >> 27) * 0x94D049BB133111EB & U64_MAX
    return x ^ x >> 31


class Verifier:
    """One pass over one proof. A subtree is held as its 34 bytes: level, rank and hash."""

    def __init__(self, proof: bytes, key: bytes, query: Query) -> None:
        self.proof, self.offset, self.key = proof, 0, key
        self.start, self.to = query.start, U64_MAX if query.to is None else query.to
        self.answer: list[Version] = []
        require(self.take(4) == b"CSP\x01", "not a proof of format version 1")
        self.params = self.take(14)
        self.function, size, size_bytes, t, d, self.m, self.e, self.f = struct.unpack("<BIIBBBBB", self.params)
        require(self.function in (1, 2), "unknown hash function")
        require(1 <= size <= 2**24 and 1 <= size_bytes <= 2**30, "group limits out of range")
        require(2 <= t <= 64 and d <= t, "size ratio or merge delay out of range")
        require(2 <= self.m <= 32 and self.e in (2, 4, 8, 16) and self.e < self.f <= 64, "fanout out of range")
        kind = 2 if query.start is not None else 1 if query.to is not None else 0
        self.tag = self.hash(QUESTION, struct.pack("<BQQH", kind, query.start or 0, query.to or 0, len(key)) + key)[:8]

    def take(self, length: int) -> bytes:
        self.offset += length
        require(self.offset <= len(self.proof), "ends early")
        return self.proof[self.offset - length : self.offset]

    def u8(self) -> int:
        return self.take(1)[0]

    def varint(self) -> int:
        number = 0
        for shift in range(0, 64, 7):
            byte = self.u8()
            number |= (byte & 127) << shift
            if byte < 128:
                require(number <= U64_MAX and (byte != 0 or shift == 0), "varint too large or not in shortest form")
                return number
        raise Rejected("varint too long")

    def hash(self, domain: int, message: bytes) -> bytes:
        if self.function == 2:
            return hashlib.sha256(bytes([domain]) + message).digest()
        padding = b"" if domain == VALUE else bytes(-len(message) % 64)
        return blake3(message + padding, key=b"colestore commitment v1 domain " + bytes([domain])).digest()

    def rank(self, entry_hash: bytes) -> int:
        fingerprint = 0
        for byte in entry_hash:
            fingerprint = (2 * fingerprint + gear(byte)) & U64_MAX
        return min(64 - fingerprint.bit_length(), 24) // (int(self.e).bit_length() - 1)

    def place(self, key: bytes, height: int) -> str:
        if key != self.key:
            return BEFORE if key < self.key else AFTER
        return AFTER if height > self.to else INSIDE if self.start is not None and height >= self.start else BEFORE

    def item(self) -> tuple[bytes, int, bool, bytes]:
        """Reads an item and notes it if it answers. Returns its key, height, whether it is a delete, and `version`."""
        shared, rest = self.varint(), self.take(self.varint())
        key = self.key[:shared] + rest
        require(shared <= len(self.key) and len(key) <= MAX_KEY, "key or shared prefix too long")
        require(not rest or rest[:1] != self.key[shared : shared + 1], "shared prefix too short")
        height, code = self.varint(), self.varint()
        require(code <= MAX_VALUE + 1, "value too long")
        length = max(code - 1, 0)
        if key == self.key and self.place(key, height) == (BEFORE if self.start is None else INSIDE):
            value = self.take(length)
            self.answer.append((height, value if code else None))
            body = value if length <= MAX_INLINE else self.hash(VALUE, value)
        else:
            body = self.take(length if length <= MAX_INLINE else 32)
        return key, height, code == 0, struct.pack("<QHI", height, len(key), code) + key + body

    def subtree(self, parent_level: int, places: list[str]) -> bytes:
        """Reads an entry, node or hidden subtree, and appends what it shows to `places`, from left to right."""
        hidden, level = divmod(self.u8(), 128)
        require(level < parent_level, "level too high")
        if hidden:
            places.append(HIDDEN)
            return bytes([level]) + self.take(33)
        if level == 0:
            key, height, deleted, version = self.item()
            places.append(self.place(key, height))
            entry_hash = self.hash(TOMBSTONE if deleted else ENTRY, version)
            return bytes([0, self.rank(entry_hash)]) + entry_hash
        count, known = self.u8(), len(places)
        require(2 <= count <= self.f, "wrong number of children")
        children = [self.subtree(level, places) for _ in range(count)]
        require(any(place != HIDDEN for place in places[known:]), "node without an entry")
        return bytes([level, children[-1][1]]) + self.hash(NODE, bytes([level, count]) + b"".join(children))

    def tree(self) -> bytes:
        """Reads a whole tree, under the five rules."""
        places: list[str] = []
        root = self.subtree(MAX_LEVEL + 1, places)
        shown = [index for index, place in enumerate(places) if place != HIDDEN]
        require(len(shown) > 0, "tree without an entry")
        entries = places[shown[0] : shown[-1] + 1]
        require(HIDDEN not in entries, "hidden subtree between entries")
        require(places[0] != HIDDEN or entries[0] == BEFORE, "hides too much on the left")
        require(places[-1] != HIDDEN or entries[-1] == AFTER, "hides too much on the right")
        require(BEFORE not in entries[1:] and AFTER not in entries[:-1], "needless entry")
        return root

    def leaf(self) -> tuple[bytes, bytes]:
        """Returns a leaf's key and hash."""
        key, height, _, version = self.item()
        has_tree, older = self.u8(), b""
        require(has_tree <= 1, "bad version tree flag")
        if has_tree and key == self.key and height > (self.to if self.start is None else self.start):
            older = self.tree()
        elif has_tree:
            require((marker := self.u8()) >= 128, "needless version tree")
            older = bytes([marker - 128]) + self.take(33)
        return key, self.hash(LEAF, version + bytes([has_tree]) + older)

    def run(self, count: int) -> bytes:
        """Reads the leaves and path of a run of `count` leaves, and returns its root."""
        position, n = self.varint(), self.u8()
        require(n in (1, 2) and position + n <= count, "leaves out of range")
        leaves = [self.leaf() for _ in range(n)]
        keys, row = [key for key, _ in leaves], [leaf_hash for _, leaf_hash in leaves]
        if n == 2:
            require(keys[0] < self.key < keys[1], "leaves do not enclose the key")
        elif keys[0] != self.key:
            require(position == (0 if keys[0] > self.key else count - 1), "leaf leaves room for the key")
        while count > 1:
            end = position + len(row)
            left = [self.take(32) for _ in range(position % self.m)]
            row = left + row + [self.take(32) for _ in range(min(-end % self.m, count - end))]
            chunks = [row[index : index + self.m] for index in range(0, len(row), self.m)]
            row = [chunk[0] if len(chunk) == 1 else self.hash(BRANCH, b"".join(chunk)) for chunk in chunks]
            position, count = position // self.m, (count + self.m - 1) // self.m
        return row[0]

    def chain(self) -> bytes:
        """Reads the links and `end`, and returns `chain`."""
        links, chain = [], bytes(32)
        while (level := self.u8()) != 255:
            count, first = self.varint(), self.varint()
            last = first + self.varint()
            require(last <= U64_MAX, "height too large")
            opened = first <= self.to and (self.start is None or last >= self.start)
            root = self.take(32) if not opened else self.tree()[2:] if level == 0 else self.run(count)
            links.append(struct.pack("<BQQQ", level, count, first, last) + root)
            if (self.start is None and self.answer) or (self.start is not None and first <= self.start):
                chain = self.take(32)
                break
        for link in reversed(links):
            chain = self.hash(LINK, link + chain)
        return chain


def verify(proof: bytes, digest: bytes, key: bytes, query: Query) -> list[Version]:
    """Returns the versions of `key` that answer `query`, oldest first, or raises `Rejected`."""
    require(1 <= len(key) <= MAX_KEY, "the key must have 1 to 1,024 bytes")
    require(query == Query() or (query.to is not None and 0 <= (query.start or 0) <= query.to <= U64_MAX), "bad query")
    verifier = Verifier(proof, key, query)
    require(verifier.take(8) == verifier.tag, "made for another question")
    lineage, chain = verifier.take(32), verifier.chain()
    require(verifier.offset == len(proof), "bytes left over")
    require(verifier.hash(DIGEST, verifier.params + lineage + chain) == digest, "does not match the digest")
    return sorted(verifier.answer, key=lambda version: version[0])
