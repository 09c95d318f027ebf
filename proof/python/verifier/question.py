"""The question that a proof must answer, and the answers that it has shown so far."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from .encoding import U64_MAX, Reader, require
from .hashing import Domain, Params

MAX_KEY = 1024
MAX_ASKED_KEYS = 1024
Version = tuple[int, bytes | None]  # A height, and a value or None for a delete.


class Query(NamedTuple):
    """`Query()` is Latest, `Query(to=h)` is At, and `Query(start, to)` is the history between two heights."""

    start: int | None = None
    to: int | None = None


class Question:
    """`keys` are the asked keys, sorted and distinct. `start` is a range's `from`, and None for a point query."""

    def __init__(self, keys: Sequence[bytes], query: Query) -> None:
        in_order = query.to is not None and 0 <= (query.start or 0) <= query.to <= U64_MAX
        require(query == Query() or in_order, "bad query")
        self.keys = sorted(set(keys))
        self.query = query
        self.start = query.start
        self.to = U64_MAX if query.to is None else query.to
        self.is_point = query.start is None
        self.shown: dict[bytes, list[Version]] = {key: [] for key in self.keys}

    def tag(self, params: Params) -> bytes:
        return self.tag_of(params, 0, b"".join(map(with_length, self.keys)))

    def tag_of(self, params: Params, first_kind: int, keys: bytes) -> bytes:
        kind = 0 if self.query == Query() else 1 if self.is_point else 2
        message = struct.pack("<BQQ", first_kind + kind, self.query.start or 0, self.query.to or 0)
        return params.hash(Domain.QUESTION, message + keys)[:8]

    def read_key(self, reader: Reader) -> bytes:
        """Reads an item's key."""
        position = reader.varint() if len(self.keys) > 1 else 0
        require(position < len(self.keys), "no such reference key")
        key = read_relative_key(reader, self.keys[position])
        require(position == max(bisect_right(self.keys, key) - 1, 0), "wrong reference key")
        return key

    def is_answered_by(self, keys: list[bytes], key: bytes, height: int) -> bool:
        """Whether an item answers, in a group or run that is opened for `keys`."""
        return contains(keys, key) and self.covers(height)

    def wants_older_versions(self, keys: list[bytes], key: bytes) -> bool:
        """Whether a run that is opened for `keys` opens this key's version tree, if its heights matter."""
        return contains(keys, key)

    def covers(self, height: int) -> bool:
        """Whether a version of an asked key at this height matches."""
        return (self.start or 0) <= height <= self.to

    def range_starts_at_or_above(self, height: int) -> bool:
        """Whether this is a range, and nothing below `height` matters to it."""
        return self.start is not None and height <= self.start

    def pending(self) -> list[bytes]:
        return [key for key in self.keys if not (self.is_point and self.shown[key])]

    def answer(self, key: bytes, params: Params) -> list[Version]:
        versions = sorted(self.shown[key], key=lambda version: version[0])
        if not self.is_point:
            return versions
        return [(height, value) for height, value in versions[-1:] if value is not None or params.eras is None]


def require_valid_keys(keys: Sequence[bytes]) -> None:
    require(1 <= len(keys) <= MAX_ASKED_KEYS, "a question must have 1 to 1,024 keys")
    require(all(1 <= len(key) <= MAX_KEY for key in keys), "the key must have 1 to 1,024 bytes")


def contains(keys: list[bytes], key: bytes) -> bool:
    return bisect_left(keys, key) < bisect_right(keys, key)


def read_relative_key(reader: Reader, reference: bytes) -> bytes:
    shared = reader.varint()
    rest = reader.take(reader.varint())
    key = reference[:shared] + rest
    require(shared <= len(reference) and len(key) <= MAX_KEY, "key or shared prefix too long")
    require(not rest or rest[:1] != reference[shared : shared + 1], "shared prefix too short")
    return key


def with_length(key: bytes) -> bytes:
    return struct.pack("<H", len(key)) + key
