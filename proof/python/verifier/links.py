"""Reads the links of a proof and their `end`, and computes `chain`."""

import struct

from .encoding import ZERO, require
from .eras import EraReader
from .hashing import Domain
from .leaves import read_leaves
from .trees import Context, read_group

END_OF_CHAIN = 255
ERAS_FOLLOW = 254


def read_chain(context: Context) -> bytes:
    links: list[bytes] = []
    chain = read_links(context, links)
    for link in reversed(links):
        chain = context.params.hash(Domain.LINK, link + chain)
    return chain


def read_links(context: Context, links: list[bytes]) -> bytes:
    """Appends each link's message, without its `older`, to `links`. Returns the `older` of the last."""
    reader, params, question = context
    while (level := reader.u8()) != END_OF_CHAIN:
        if params.eras is not None and level == ERAS_FOLLOW:
            return EraReader(context, params.eras).read()
        require(params.eras is None or level == 0, "a run outside the eras")
        count = reader.varint()
        first, last = reader.span()
        if first > question.to or last < (question.start or 0):
            root = reader.hash()
        elif level == 0:
            root = read_group(context)
        else:
            root = read_leaves(context, count, question.pending())
        links.append(struct.pack("<BQQQ", level, count, first, last) + root)
        if question.range_starts_at_or_above(first) or not question.pending():
            return reader.hash()
    return ZERO
