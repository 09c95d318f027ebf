"""The consensus parameters, and the hashes and ranks that they choose. See docs/digest.md."""

import hashlib
import struct
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from blake3 import blake3

from .encoding import U64_MAX, Reader, require

BLAKE3 = 1
SHA256 = 2


class Domain(IntEnum):
    """The domains that a verifier hashes in."""

    VALUE = 1
    ENTRY = 2
    TOMBSTONE = 3
    NODE = 4
    LEAF = 5
    BRANCH = 6
    LINK = 7
    DIGEST = 10
    QUESTION = 11
    KEY = 12
    BUCKET = 13
    PAIR = 14
    RUN = 16
    BOTTOM = 17
    ERA = 18
    PAST = 19
    COMPACT = 20


@cache
def gear(index: int) -> int:
    x = (index + 1) * 0x9E3779B97F4A7C15 & U64_MAX
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & U64_MAX
    x = (x ^ x >> 27) * 0x94D049BB133111EB & U64_MAX
    return x ^ x >> 31


class EraParams(NamedTuple):
    """What a verifier needs of the parameters that only `compact` has."""

    bucket_size: int
    fingerprint_bits: int


class Params(NamedTuple):
    """What a verifier needs of the parameters. `eras` is None under `classic`."""

    encoded: bytes
    function: int
    fanout: int
    chunk_fanout: int
    max_chunk_fanout: int
    eras: EraParams | None

    def hash(self, domain: Domain, message: bytes) -> bytes:
        if self.function == SHA256:
            return hashlib.sha256(bytes([domain]) + message).digest()
        padding = b"" if domain == Domain.VALUE else bytes(-len(message) % 64)
        return blake3(message + padding, key=b"colestore commitment v1 domain " + bytes([domain])).digest()

    def rank(self, entry_hash: bytes) -> int:
        fingerprint = 0
        for byte in entry_hash:
            fingerprint = (2 * fingerprint + gear(byte)) & U64_MAX
        return min(64 - fingerprint.bit_length(), 24) // (self.chunk_fanout.bit_length() - 1)


def read_params(reader: Reader, compact: bool) -> Params:
    encoded = reader.take(19 if compact else 14)
    function, group_size, group_bytes, size_ratio, merge_delay = struct.unpack_from("<BIIBB", encoded)
    fanout, chunk_fanout, max_chunk_fanout = encoded[11:14]
    require(function in (BLAKE3, SHA256), "unknown hash function")
    require(1 <= group_size <= 2**24 and 1 <= group_bytes <= 2**30, "group limits out of range")
    require(2 <= size_ratio <= 64 and merge_delay <= size_ratio, "size ratio or merge delay out of range")
    require(2 <= fanout <= 32, "fanout out of range")
    require(chunk_fanout in (2, 4, 8, 16) and chunk_fanout < max_chunk_fanout <= 64, "chunk fanout out of range")
    eras = decode_era_params(encoded[14:], group_size) if compact else None
    return Params(encoded, function, fanout, chunk_fanout, max_chunk_fanout, eras)


def decode_era_params(encoded: bytes, group_size: int) -> EraParams:
    ratio, min_length, bucket_size, fingerprint_bits = struct.unpack("<BHBB", encoded)
    require(2 <= ratio <= 64, "era ratio out of range")
    require(1 <= min_length * group_size <= 2**28, "minimum era length out of range")
    require(1 <= bucket_size <= 64 and 1 <= fingerprint_bits <= 16, "bucket size or fingerprint bits out of range")
    return EraParams(bucket_size, fingerprint_bits)
