"""Reads the eras of a `compact` proof: their directories, their runs and the bottom runs beneath them."""

import struct
from typing import NamedTuple

from .encoding import U64_MAX, ZERO, require
from .hashing import Domain, EraParams
from .leaves import read_leaves
from .paths import read_path
from .question import with_length
from .trees import Context

FULL_BUCKET = 255
UNLIMITED = U64_MAX  # A bound that is at least every run's `first group + groups`.


class Header(NamedTuple):
    """An era's header, in the order in which it is hashed."""

    era_index: int
    first_group: int
    length: int
    buckets: int
    runs: int
    start: int
    end: int


class Era(NamedTuple):
    header: Header
    roots: bytes  # The directory root, then the runs root.


class EraReader:
    def __init__(self, context: Context, era_params: EraParams) -> None:
        self.context = context
        self.reader, self.params, self.question = context
        self.era_params = era_params
        self.key_hashes = {key: self.params.hash(Domain.KEY, with_length(key)) for key in self.question.keys}

    def read(self) -> bytes:
        """Reads `eras`, and returns the open era's hash."""
        era = self.era()
        if era.header.era_index == 0:
            return self.era_hash(era, ZERO)
        if self.question.range_starts_at_or_above(era.header.start) or not self.question.pending():
            return self.era_hash(era, self.reader.hash())
        return self.era_hash(era, self.past(era.header.era_index - 1))

    def era_hash(self, era: Era, older: bytes) -> bytes:
        return self.params.hash(Domain.ERA, struct.pack("<7Q", *era.header) + era.roots + older)

    def past(self, retired_count: int) -> bytes:
        """Reads the closed era, the retired eras that the question needs and their path. Returns `H(Past, ...)`."""
        to = self.question.to
        header, closed_hash = self.ended()
        retired: dict[int, bytes] = {}
        while not self.ended_era_settles(header):
            newer = header
            header, era_hash = self.ended()
            require(header.era_index < retired_count, "no such retired era")
            if retired:
                require(header.era_index == newer.era_index - 1, "retired era left out")
            else:
                require(header.start <= to, "needless retired era")
                require(header.era_index == retired_count - 1 or to < header.end, "retired era left out")
            retired[header.era_index] = era_hash
        root = read_path(self.reader, self.params, Domain.PAIR, retired_count, retired)
        return self.params.hash(Domain.PAST, struct.pack("<Q", retired_count) + root + closed_hash)

    def ended_era_settles(self, header: Header) -> bool:
        return header.start <= (self.question.to if self.question.start is None else self.question.start)

    def ended(self) -> tuple[Header, bytes]:
        """Reads a closed or retired era and its bottom run. Returns the era's header and hash."""
        era = self.era()
        pending = self.question.pending()
        if not (self.question.is_point and era.header.start <= self.question.to and pending):
            return era.header, self.era_hash(era, self.reader.hash())
        count = self.reader.varint()
        size = self.reader.varint()
        root = read_leaves(self.context, count, pending) if count else ZERO
        bottom = self.params.hash(Domain.BOTTOM, struct.pack("<QQ", count, size) + root)
        return era.header, self.era_hash(era, bottom)

    def era(self) -> Era:
        reader, params, question = self.context
        era_index, first_group, length, buckets, runs = (reader.varint() for _ in range(5))
        header = Header(era_index, first_group, length, buckets, runs, *reader.span())
        require(buckets >= 1, "era without buckets")
        opened = runs > 0 and header.start <= question.to and not question.range_starts_at_or_above(header.end)

        bounds = dict.fromkeys(question.pending(), UNLIMITED) if opened else {}
        bucket_hashes: dict[int, bytes] = {}
        if opened and question.keys and runs >= 2 and (question.start or 0) <= header.start:
            bounds, bucket_hashes = self.directory(buckets)
        directory_root = read_path(reader, params, Domain.PAIR, buckets if runs else 0, bucket_hashes)
        runs_root = read_path(reader, params, Domain.PAIR, runs, self.runs(runs, bounds))
        return Era(header, directory_root + runs_root)

    def directory(self, buckets: int) -> tuple[dict[bytes, int], dict[int, bytes]]:
        """Reads the pending keys' buckets. Returns the bounds of the keys that have one, and the buckets' hashes."""
        keys_by_bucket: dict[int, list[bytes]] = {}
        for key in self.question.pending():
            bucket = int.from_bytes(self.key_hashes[key][:8], "little") * buckets >> 64
            keys_by_bucket.setdefault(bucket, []).append(key)

        bounds: dict[bytes, int] = {}
        hashes: dict[int, bytes] = {}
        for bucket, keys in sorted(keys_by_bucket.items()):
            count = self.reader.u8()
            require(count == FULL_BUCKET or count <= 3 * self.era_params.bucket_size, "bucket too large")
            listed = b"" if count == FULL_BUCKET else self.reader.take(4 * count)
            hashes[bucket] = self.params.hash(Domain.BUCKET, bytes([count]) + listed)
            groups = dict(struct.iter_unpack("<HH", listed))
            for key in keys:
                bound = UNLIMITED if count == FULL_BUCKET else groups.get(self.fingerprint(key))
                if bound is not None:
                    bounds[key] = bound
        return bounds, hashes

    def fingerprint(self, key: bytes) -> int:
        return int.from_bytes(self.key_hashes[key][8:10], "little") % (1 << self.era_params.fingerprint_bits)

    def runs(self, run_count: int, bounds: dict[bytes, int]) -> dict[int, bytes]:
        """Reads the runs that the keys with a bound need, and returns their hashes by position."""
        reader, params, question = self.context
        hashes: dict[int, bytes] = {}
        ceiling = run_count
        while ceiling > 0 and (keys := [key for key in question.pending() if key in bounds]):
            highest_bound = max(bounds[key] for key in keys)
            position = reader.varint()
            count = reader.varint()
            first_group, end_group = reader.span()
            start, end = reader.span()
            details = reader.hash()
            require(position < ceiling and first_group <= highest_bound and start <= question.to, "needless run")
            require(position == ceiling - 1 or highest_bound < end_group or question.to < end, "run left out")
            root = read_leaves(self.context, count, [key for key in keys if bounds[key] >= first_group])
            numbers = struct.pack("<5Q", count, first_group, end_group - first_group, start, end)
            hashes[position] = params.hash(Domain.RUN, numbers + details + root)
            if question.range_starts_at_or_above(start):
                break
            ceiling = position
        return hashes
