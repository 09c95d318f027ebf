"""Reads items and chunked trees. A subtree is held as its 34 bytes: level, rank and hash."""

import struct
from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

from .encoding import Reader, require
from .hashing import Domain, Params
from .key_range import KeyRange, PageQuestion
from .question import Question, contains

MAX_VALUE = 2**24
MAX_INLINE = 64
MAX_LEVEL = 66
HIDDEN = 128  # The lowest first byte of a hidden subtree.
SHORT_FORM_LIMIT = 11  # A `compact` proof puts a level and a rank into one byte if both are below this.
LONG_FORM = 255


class Context(NamedTuple):
    """What every part of one pass over a proof shares."""

    reader: Reader
    params: Params
    question: Question


class Item(NamedTuple):
    key: bytes
    height: int
    is_delete: bool
    version: bytes


def read_item(context: Context, keys: list[bytes]) -> Item:
    """Reads an item of a group or run that is opened for `keys`, and notes it if it answers."""
    reader, params, question = context
    key = question.read_key(reader)
    height = reader.varint()
    code = reader.varint()
    require(code <= MAX_VALUE + 1, "value too long")
    length = max(code - 1, 0)
    if question.is_answered_by(keys, key, height):
        value = reader.take(length)
        question.shown[key].append((height, value if code else None))
        body = value if length <= MAX_INLINE else params.hash(Domain.VALUE, value)
    else:
        body = reader.take(length) if length <= MAX_INLINE else reader.hash()
    return Item(key, height, code == 0, struct.pack("<QHI", height, len(key), code) + key + body)


def read_hidden(context: Context, first_byte: int) -> bytes:
    """Reads the rest of a hidden subtree."""
    reader = context.reader
    require(first_byte >= HIDDEN, "needless version tree")
    if context.params.eras is None:
        level = first_byte - HIDDEN
        rank = reader.u8()
    elif first_byte == LONG_FORM:
        level, rank = reader.take(2)
        require(max(level, rank) >= SHORT_FORM_LIMIT, "hidden subtree not in its short form")
    else:
        level, rank = divmod(first_byte - HIDDEN, SHORT_FORM_LIMIT)
        require(level < SHORT_FORM_LIMIT, "unknown form of hidden subtree")
    require(level <= MAX_LEVEL, "level too high")
    return bytes([level, rank]) + reader.hash()


class TreeReader:
    """Reads one tree that is opened for `keys`."""

    def __init__(self, context: Context, keys: list[bytes]) -> None:
        self.context = context
        self.keys = keys
        self.cells = [0]  # The cells of the tree's start and of its entries so far.
        self.gaps: set[int] = set()  # The positions in `cells` that something hidden follows.

    def read(self) -> bytes:
        root = self.subtree(MAX_LEVEL + 1)
        cells = [*self.cells, self.last_cell()]
        require(all(left <= right for left, right in pairwise(cells)), "entries out of order")
        require(all(cells[at] == cells[at + 1] and cells[at] % 2 == 0 for at in self.gaps), "hides too much")
        for left, cell, right in zip(cells, cells[1:], cells[2:]):
            require(cell % 2 == 1 or not left == cell == right, "needless entry")
        return root

    def last_cell(self) -> int:
        return 2 * len(self.keys)

    def cell(self, item: Item) -> int:
        question = self.context.question
        smaller_keys = bisect_left(self.keys, item.key)
        if not contains(self.keys, item.key):
            return 2 * smaller_keys
        if item.height > question.to:
            return 2 * (smaller_keys + 1)
        return 2 * smaller_keys + (not question.is_point and question.covers(item.height))

    def subtree(self, parent_level: int) -> bytes:
        first_byte = self.context.reader.u8()
        if first_byte >= HIDDEN:
            hidden = read_hidden(self.context, first_byte)
            require(hidden[0] < parent_level, "level too high")
            self.gaps.add(len(self.cells) - 1)
            return hidden
        require(first_byte < parent_level, "level too high")
        return self.node(first_byte) if first_byte else self.entry()

    def entry(self) -> bytes:
        params = self.context.params
        item = read_item(self.context, self.keys)
        self.cells.append(self.cell(item))
        entry_hash = params.hash(Domain.TOMBSTONE if item.is_delete else Domain.ENTRY, item.version)
        return bytes([0, params.rank(entry_hash)]) + entry_hash

    def node(self, level: int) -> bytes:
        params = self.context.params
        count = self.context.reader.u8()
        require(2 <= count <= params.max_chunk_fanout, "wrong number of children")
        cells_before = len(self.cells)
        children = [self.subtree(level) for _ in range(count)]
        require(len(self.cells) > cells_before, "node without an entry")
        rank = children[-1][1]
        return bytes([level, rank]) + params.hash(Domain.NODE, bytes([level, count]) + b"".join(children))


class PageTreeReader(TreeReader):
    """Reads a group's tree that is opened for a page of a key range. `keys` has the page's key that it showed last."""

    def __init__(self, context: Context, page: KeyRange) -> None:
        super().__init__(context, [])
        self.page = page
        self.keys_of_page = 0

    def last_cell(self) -> int:
        return 2**64

    def cell(self, item: Item) -> int:
        if not self.page.has(item.key):
            return self.last_cell() if self.page.is_below(item.key) else 0
        if self.keys != [item.key]:
            self.keys = [item.key]
            self.keys_of_page += 1
        return 4 * self.keys_of_page + super().cell(item)


def read_group(context: Context) -> bytes:
    """Returns the root of an opened group."""
    question = context.question
    if isinstance(question, PageQuestion):
        return PageTreeReader(context, question.page).read()[2:]
    return TreeReader(context, question.pending()).read()[2:]
