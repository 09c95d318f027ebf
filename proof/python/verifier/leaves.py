"""Reads the leaves that a run shows, and checks that they are exactly those that the keys call for."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from typing import NamedTuple

from .encoding import require
from .hashing import Domain
from .paths import read_path
from .trees import Context, TreeReader, contains, read_hidden, read_item


class Leaf(NamedTuple):
    position: int
    key: bytes
    hash: bytes


def read_leaves(context: Context, count: int, keys: list[bytes]) -> bytes:
    """Returns the root of a run of `count` leaves that is opened for `keys`."""
    reader = context.reader
    leaves: list[Leaf] = []
    while not leaves or (leaves[-1].position < count - 1 and leaves[-1].key < keys[-1]):
        first = reader.varint()
        length = reader.varint()
        require(length >= 1 and first + length <= count, "leaves out of range")
        require(not leaves or first > leaves[-1].position + 1, "stretches touch or are out of order")
        leaves.extend(read_leaf(context, position, keys) for position in range(first, first + length))
    check_leaves(leaves, keys)
    return read_path(reader, context.params, Domain.BRANCH, count, {leaf.position: leaf.hash for leaf in leaves})


def read_leaf(context: Context, position: int, keys: list[bytes]) -> Leaf:
    reader, params, question = context
    item = read_item(context, keys)
    has_tree = reader.u8()
    require(has_tree <= 1, "bad version tree flag")
    if not has_tree:
        older = b""
    elif contains(keys, item.key) and item.height > (question.to if question.start is None else question.start):
        older = TreeReader(context, [item.key]).read()
    else:
        older = read_hidden(context, reader.u8())
    return Leaf(position, item.key, params.hash(Domain.LEAF, item.version + bytes([has_tree]) + older))


def check_leaves(leaves: list[Leaf], keys: list[bytes]) -> None:
    # For each leaf, whether one of the keys lies strictly between it and the leaf shown before it.
    key_before = [keys[0] < leaves[0].key]
    require(not key_before[0] or leaves[0].position == 0, "leaf leaves room for the key")
    for left, right in pairwise(leaves):
        require(left.key < right.key, "leaves out of order")
        key_between = bisect_right(keys, left.key) < bisect_left(keys, right.key)
        require(not key_between or right.position == left.position + 1, "leaves leave room for the key")
        key_before.append(key_between)
    key_after = [*key_before[1:], leaves[-1].key < keys[-1]]
    for leaf, before, after in zip(leaves, key_before, key_after):
        require(before or after or contains(keys, leaf.key), "needless leaf")
