"""Sums by level, which batches can add up although each may have met other levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.monitoring.splits import Levels
from sparkrate.stats.block import Floats, Integers

Key = tuple[str, str]  # what is summed, and the measure or "" that it belongs to


@dataclass(frozen=True)
class LevelSums:
    """Each array has the shape (levels,), or (levels, groups of policies)."""

    levels: Sequence[str]
    sums: Mapping[Key, Floats]

    @property
    def nbytes(self) -> int:
        return sum(own.nbytes for own in self.sums.values())

    def __getitem__(self, key: str | Key) -> Floats:
        return self.sums[(key, "") if isinstance(key, str) else key]

    def __add__(self, other: LevelSums) -> LevelSums:
        if self.levels == other.levels:
            return LevelSums(self.levels, {k: own + other.sums[k] for k, own in self.sums.items()})
        levels = tuple(dict.fromkeys([*self.levels, *other.levels]))
        return self.of_levels(levels) + other.of_levels(levels)

    def of_levels(self, levels: Sequence[str]) -> LevelSums:
        """Just these, in this order. A level that is new has sums of 0."""
        places = {level: place for place, level in enumerate(self.levels)}
        index = np.array([places.get(level, -1) for level in levels], np.intp)
        sums = {
            key: np.concatenate([own, np.zeros((1, *own.shape[1:]))])[index]
            for key, own in self.sums.items()
        }
        return LevelSums(tuple(levels), sums)


@dataclass(frozen=True)
class Summands:
    """The terms of the sums: one for each piece of a row, or for each entry of `claims`."""

    of_pieces: dict[Key, Floats]
    claims: Integers  # each one's piece
    of_claims: dict[Key, Floats]

    def by(self, levels: Levels, groups: Integers) -> LevelSums:
        """`groups` are those of the pieces, and run up to `levels.groups`."""
        count, codes = len(levels.names), levels.codes.astype(np.intp, copy=False)
        cells = codes * levels.groups
        cells += groups
        sums = {}
        for terms, own in ((self.of_pieces, slice(None)), (self.of_claims, self.claims)):
            own_codes, own_cells = codes[own], cells[own]
            for key, values in terms.items():
                if key[0] in ("actual", "expected"):
                    flat = np.bincount(own_cells, values, count * levels.groups)
                    sums[key] = flat.reshape(count, levels.groups)
                else:
                    sums[key] = np.bincount(own_codes, values, count)
        return LevelSums(tuple(levels.names), {k: own.astype(float) for k, own in sums.items()})
