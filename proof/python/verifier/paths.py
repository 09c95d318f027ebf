"""Completes a Merkle tree from some hashes of its lowest row and a `path`."""

from .encoding import ZERO, Reader
from .hashing import Domain, Params


def read_path(reader: Reader, params: Params, domain: Domain, width: int, known: dict[int, bytes]) -> bytes:
    """Returns the root. `known` maps positions below `width` to hashes. `domain` is Branch for a run, or else Pair."""
    if not known:
        return reader.hash() if width else ZERO
    fanout = params.fanout if domain == Domain.BRANCH else 2
    while width > 1:
        parents: dict[int, bytes] = {}
        for chunk in sorted({position // fanout for position in known}):
            positions = range(chunk * fanout, min((chunk + 1) * fanout, width))
            children = [known[position] if position in known else reader.hash() for position in positions]
            parents[chunk] = children[0] if len(children) == 1 else params.hash(domain, b"".join(children))
        known = parents
        width = (width + fanout - 1) // fanout
    return known[0]
