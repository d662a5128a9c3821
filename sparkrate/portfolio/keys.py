"""Identifiers of rows, and an index in which to find equal ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.caching import cached_property
from sparkrate.portfolio.hashing import Hashes, hash_of_columns, long_negative_numbers
from sparkrate.sources.arrays import Flags, flags
from sparkrate.stats.block import Integers


@dataclass(frozen=True, eq=False)
class Keys:
    """One or more columns as `Parser.keys` gives them, which together name each row's group."""

    columns: Sequence[pa.Array]

    def __len__(self) -> int:
        return len(self.columns[0])

    @cached_property
    def hashes(self) -> Hashes:
        """For finding equal keys."""
        return hash_of_columns(self.columns, for_matching=True)

    @property
    def model_hashes(self) -> Hashes:
        """Those from which folds follow, and by which a fitted model knows its groups."""
        if any(len(long_negative_numbers(column)) for column in self.columns):
            return hash_of_columns(self.columns)
        return self.hashes

    @property
    def is_absent(self) -> Flags:
        """Whether a row lacks all of them."""
        if not all(column.null_count for column in self.columns):
            return np.zeros(len(self), bool)
        return np.logical_and.reduce([flags(column.is_null()) for column in self.columns])

    def take(self, rows: Integers) -> Keys:
        return Keys([column.take(rows) for column in self.columns])

    def equal(self, other: Keys) -> Flags:
        """Row by row. A missing identifier equals none."""
        same = np.ones(len(self), bool)
        for own, theirs in zip(self.columns, other.columns, strict=True):
            if own.type != theirs.type:
                own, theirs = own.cast(pa.string()), theirs.cast(pa.string())
            same &= flags(pc.equal(own, theirs))
        return same

    def joined(self) -> pa.Array:
        """As one identifier, with colons between, and null where any is missing.

        A colon or backslash within one gets a backslash before it, so that no two groups are alike.
        """
        if len(self.columns) == 1:
            return self.columns[0]
        texts = (column.cast(pa.string()) for column in self.columns)
        escaped = (
            pc.replace_substring(pc.replace_substring(text, "\\", "\\\\"), ":", "\\:")
            for text in texts
        )
        return pc.binary_join_element_wise(*escaped, ":")


class KeyIndex:
    """Finds the entries that have a row's key. Hashes lead the way, and the keys decide."""

    def __init__(self, keys: Keys) -> None:
        self._keys = Keys(keys.columns)  # without their hashes, which are kept here in order
        known = np.logical_and.reduce([flags(column.is_valid()) for column in keys.columns])
        entries = np.flatnonzero(known).astype(np.min_scalar_type(len(keys)))
        hashes = keys.hashes if known.all() else keys.hashes[entries]
        # A hash's low bits make way for its entry, so that one plain sort orders both.
        self._low_bits = np.uint64(max(len(keys), 1).bit_length())
        self._sorted = hashes >> self._low_bits << self._low_bits | entries
        self._sorted.sort()
        # With more slots than entries, most keys that are not here find their slot empty.
        slot_bits = int(self._low_bits) + (1 if len(keys) < 2**22 else 0)
        self._shift = np.uint64(64 - slot_bits)
        counts = np.bincount((self._sorted >> self._shift).view(np.int64), minlength=2**slot_bits)
        self._starts = np.zeros(len(counts) + 1, entries.dtype)
        np.cumsum(counts, out=self._starts[1:], dtype=entries.dtype)

    def pairs(self, keys: Keys) -> tuple[Integers, Integers]:
        """Each row that has an entry, once for every one, and that entry. Both rise."""
        slots = (keys.hashes >> self._shift).view(np.int64)
        starts = self._starts.take(slots)
        counts = self._starts[1:].take(slots) - starts
        rows = np.flatnonzero(counts)
        counts = counts.take(rows).astype(np.intp)
        places = np.repeat(starts.take(rows) - (np.cumsum(counts) - counts), counts)
        rows, found = np.repeat(rows, counts), self._sorted.take(places + np.arange(len(places)))
        alike = np.flatnonzero((found ^ keys.hashes.take(rows)) >> self._low_bits == 0)
        entry_bits = (np.uint64(1) << self._low_bits) - np.uint64(1)
        rows, entries = rows.take(alike), (found.take(alike) & entry_bits).view(np.int64)
        same = keys.take(rows).equal(self._keys.take(entries))
        return (rows, entries) if same.all() else (rows[same], entries[same])


def bucket_of(hashes: Hashes, buckets: int) -> Integers:
    """By the low bits, since an index within a bucket goes by the high ones."""
    low_bits = hashes & np.uint64(2**32 - 1)
    return (low_bits * np.uint64(buckets) >> np.uint64(32)).astype(np.min_scalar_type(buckets))


def rows_by_bucket(hashes: Hashes, buckets: int) -> list[tuple[int, Integers]]:
    """Bucket 0 is there even without rows, so that a shuffle always gives something."""
    bucket = bucket_of(hashes, buckets)
    ends = np.cumsum(np.bincount(bucket, minlength=buckets))
    rows = np.split(np.argsort(bucket, kind="stable"), ends[:-1])
    return [(number, own) for number, own in enumerate(rows) if len(own) or not number]


def buckets_for(rows: float) -> int:
    """Every batch splits into every bucket, so many buckets are made larger, not smaller."""
    count = max(2, int(-(-rows // _BUCKET_ROWS)))
    return count if count <= 1024 else max(1024, count // 8)


_BUCKET_ROWS = 2**18
