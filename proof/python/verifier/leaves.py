"""Reads the leaves that a run shows, and checks that they are exactly those that the keys call for."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from typing import NamedTuple

from .encoding import require
from .hashing import Domain
from .key_range import KeyRange, PageQuestion
from .paths import read_path
from .question import contains
from .trees import Context, TreeReader, read_hidden, read_item


class Leaf(NamedTuple):
    position: int
    key: bytes
    hash: bytes


def read_leaves(context: Context, count: int, keys: list[bytes]) -> bytes:
    """Returns the root of a run of `count` leaves that is opened for `keys`."""
    reader, params, question = context
    leaves = read_stretch(context, count, keys)
    if isinstance(question, PageQuestion):
        check_leaves_of_page(leaves, count, question.page)
    else:
        while leaves[-1].position < count - 1 and leaves[-1].key < keys[-1]:
            stretch = read_stretch(context, count, keys)
            require(stretch[0].position > leaves[-1].position + 1, "stretches touch or are out of order")
            leaves.extend(stretch)
        check_leaves(leaves, keys)
    return read_path(reader, params, Domain.BRANCH, count, {leaf.position: leaf.hash for leaf in leaves})


def read_stretch(context: Context, count: int, keys: list[bytes]) -> list[Leaf]:
    first, end = context.reader.span()
    require(first < end <= count, "leaves out of range")
    return [read_leaf(context, position, keys) for position in range(first, end)]


def read_leaf(context: Context, position: int, keys: list[bytes]) -> Leaf:
    reader, params, question = context
    item = read_item(context, keys)
    has_tree = reader.u8()
    require(has_tree <= 1, "bad version tree flag")
    older_heights_matter = item.height > (question.to if question.start is None else question.start)
    if not has_tree:
        older = b""
    elif older_heights_matter and question.wants_older_versions(keys, item.key):
        older = TreeReader(context, [item.key]).read()
    else:
        older = read_hidden(context, reader.u8())
    return Leaf(position, item.key, params.hash(Domain.LEAF, item.version + bytes([has_tree]) + older))


def check_leaves_of_page(leaves: list[Leaf], count: int, page: KeyRange) -> None:
    require(leaves[0].key < page.low or leaves[0].position == 0, "leaves leave room at the start of the page")
    require(page.is_below(leaves[-1].key) or leaves[-1].position == count - 1, "leaves leave room at its end")
    require(all(page.low <= leaf.key for leaf in leaves[1:]), "needless leaf below the page")
    require(not any(page.is_below(leaf.key) for leaf in leaves[:-1]), "needless leaf above the page")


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
