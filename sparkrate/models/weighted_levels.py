"""A factor's levels with their weights, and the contrasts among them that `shrink` acts on."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.shrinkage import centred_basis, gaps_from_mean, steps_between


@dataclass(frozen=True, eq=False)
class WeightedLevels:
    """Arrays have the shape (levels,). Bands come in order, and their missing level last."""

    weights: Floats  # the exposure of the model's own rows; for a severity, its claims
    members: Floats | None  # how many values each level has; None for bands
    has_missing: bool = False

    @staticmethod
    def of(factor: Factor, weights: Floats) -> WeightedLevels:
        if factor.cuts is not None:
            return WeightedLevels(weights, None, MISSING in factor.levels)
        members = np.bincount(list((factor.members or {}).values()), minlength=len(weights))
        # A level without members is a value of its own, unless it is only for unseen values.
        is_value = np.arange(len(members)) != factor.others
        return WeightedLevels(weights, np.maximum(members, is_value).astype(float))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def bands(self) -> int:
        return len(self) - self.has_missing

    @property
    def contrasts(self) -> Floats:
        if self.members is None:
            return steps_between(self.weights, has_missing=self.has_missing)
        return gaps_from_mean(np.maximum(self.members, 1.0))

    @property
    def basis(self) -> Floats:
        """The prior that `shrink` stands for, at a spread of 1."""
        return centred_basis(self.contrasts, self.weights)

    def merged(self, groups: Integers) -> WeightedLevels:
        """`groups` may have a last entry for unseen values, which adds nothing."""
        size, seen = groups.max() + 1, groups[: len(self)]
        weights = np.bincount(seen, self.weights, size).astype(float)
        if self.members is None:
            return WeightedLevels(weights, None, self.has_missing)
        return WeightedLevels(weights, np.maximum(np.bincount(seen, self.members, size), 1.0))

    def with_missing(self, bands: Integers) -> Integers:
        """From the new band of each band, the new level of each level."""
        return np.append(bands, bands[-1] + 1) if self.has_missing else bands

    def tied_contrasts(self, ties: Sequence[int], fixed: Collection[int]) -> Floats:
        """Where levels with one number in `ties` are one. Fixed levels pull on no others."""
        first = np.unique(ties, return_index=True)[1]
        merged = self.merged(np.array(ties))
        if merged.members is not None:
            is_free = ~np.isin(first, list(fixed))
            merged = WeightedLevels(merged.weights[is_free], merged.members[is_free])
            first = first[is_free]
        return merged.contrasts @ np.eye(len(self))[first]
