"""A question about a range of keys, and the page of it that one proof covers."""

from collections import defaultdict
from typing import NamedTuple

from .encoding import Reader, require
from .hashing import Params
from .question import MAX_KEY, Query, Question, Version, read_relative_key, with_length

MISSING_BOUND = b"\xff\xff"
ALWAYS_PENDING = b""  # No entry has this key, so none answers it.


class KeyRange(NamedTuple):
    """The keys from `low` up to, but not including, `high`. `KeyRange()` has every key."""

    low: bytes = b""
    high: bytes | None = None

    @staticmethod
    def prefix(prefix: bytes) -> "KeyRange":
        stem = prefix.rstrip(b"\xff")
        return KeyRange(prefix, stem[:-1] + bytes([stem[-1] + 1]) if stem else None)

    def is_below(self, key: bytes) -> bool:
        """Whether all of the range is below `key`."""
        return self.high is not None and self.high <= key

    def has(self, key: bytes) -> bool:
        return self.low <= key and not self.is_below(key)


class KeyPage(NamedTuple):
    """The keys that have an answer, in order, and the rest of the range if the proof ended early."""

    answers: dict[bytes, list[Version]]
    rest: KeyRange | None


class PageQuestion(Question):
    def __init__(self, key_range: KeyRange, next_key: bytes | None, query: Query) -> None:
        super().__init__([], query)
        low, high = key_range
        require(max(len(low), len(high or b"")) <= MAX_KEY + 1, "a bound of the key range is longer than a key")
        require(high is None or low <= high, "the key range ends before it starts")
        require(next_key is None or key_range.has(next_key), "ends outside the key range")
        self.key_range = key_range
        self.next_key = next_key
        self.page = KeyRange(low, next_key or high)
        self.shown = defaultdict(list)
        self.reference = low
        self.shows_next = False
        self.shows_key_in_page = False

    def tag(self, params: Params) -> bytes:
        bounds = (*self.key_range, self.next_key)
        return self.tag_of(params, 3, b"".join(MISSING_BOUND if key is None else with_length(key) for key in bounds))

    def read_key(self, reader: Reader) -> bytes:
        key = self.reference = read_relative_key(reader, self.reference)
        self.shows_next |= key == self.next_key
        self.shows_key_in_page |= self.page.has(key)
        return key

    def is_answered_by(self, keys: list[bytes], key: bytes, height: int) -> bool:
        is_overtaken = self.is_point and key in self.shown and self.shown[key][-1][0] > height
        return self.page.has(key) and self.covers(height) and not is_overtaken

    def wants_older_versions(self, keys: list[bytes], key: bytes) -> bool:
        return self.page.has(key) and not (self.is_point and key in self.shown)

    def pending(self) -> list[bytes]:
        return [ALWAYS_PENDING]

    def result(self, params: Params) -> KeyPage:
        """What the proof has shown, once all of it has been read."""
        is_between_stored_keys = self.shows_next and self.shows_key_in_page
        require(self.next_key is None or is_between_stored_keys, "does not end between two stored keys")
        answers = {key: self.answer(key, params) for key in sorted(self.shown)}
        if self.is_point:
            answers = {key: answer for key, answer in answers.items() if answer and answer[0][1] is not None}
        return KeyPage(answers, None if self.next_key is None else KeyRange(self.next_key, self.key_range.high))
