"""Screens pairs of factors from their tables of actual and expected, and shapes those it keeps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from sparkrate.caching import cached_property
from sparkrate.models.search.structure import Merging, Table
from sparkrate.models.weighted_levels import WeightedLevels
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.search.evidence import Prior, Quadratic, Scaled, Steps, best_prior
from sparkrate.stats.search.merging import BandRules, into_bands, into_table
from sparkrate.stats.shrinkage import centred, of_cells, shares

MOST_CELLS = 100
SCREENED_BANDS, SCREENED_LEVELS = 28, 24
_LEAST_SHARE = 0.005  # of the exposure, in a band
_SCREENED_RANK = 10
_LOST_SHARE = 0.05  # of a pair's gain, which fewer cells may cost
_LEAST_CLAIMS = 10.0  # behind a single corner or cell that stands out


@dataclass(frozen=True, eq=False)
class Axis:
    """A factor in the few levels by which its pairs are screened. `groups` leads to those."""

    name: str
    key: str
    groups: Integers
    levels: WeightedLevels

    @staticmethod
    def of_bands(
        name: str, key: str, levels: WeightedLevels, effect: Floats, rules: BandRules
    ) -> Axis:
        """Bands are narrow in the tails, and where the factor's own effect changes fast."""
        weights = shares(rules.exposure)
        rank = ndtri(np.clip(np.cumsum(weights) - weights / 2, 1e-4, 1 - 1e-4))
        effect = centred(effect[: levels.bands], weights)
        values = np.c_[rank, effect / np.maximum(np.sqrt(weights @ effect**2), 0.01)]
        least = max(rules.least_exposure, _LEAST_SHARE * rules.exposure.sum())
        rules = replace(rules, least_exposure=least, cut_costs=2e-4 * rules.cut_costs)
        bands = into_bands(values, weights, rules, SCREENED_BANDS, fewest=SCREENED_BANDS)
        groups = levels.with_missing(bands)
        return Axis(name, key, groups, levels.merged(groups))

    @staticmethod
    def of_levels(name: str, key: str, levels: WeightedLevels, *, takes_unseen: bool) -> Axis:
        """The levels with most exposure stand alone, and the others together."""
        order = np.argsort(-shares(levels.weights).round(10), kind="stable")
        groups = np.minimum(np.argsort(order), SCREENED_LEVELS - 1)
        if takes_unseen:
            groups = np.append(groups, groups.max() if len(groups) > SCREENED_LEVELS else 0)
        return Axis(name, key, groups, levels.merged(groups))

    @property
    def can_interact(self) -> bool:
        return self.levels.bands > 1

    @cached_property
    def basis(self) -> Floats:
        return self.levels.basis

    @cached_property
    def leading_basis(self) -> Floats:
        """The directions of its prior that the data can tell most about."""
        spread = self.basis.T @ (self.levels.weights[:, None] * self.basis)
        sizes, directions = np.linalg.eigh(spread)
        # Directions that tie, as with levels of equal size, stay or go together.
        least = sizes[-min(_SCREENED_RANK, len(sizes))] * (1 - 1e-6)
        return self.basis @ directions[:, sizes >= max(least, 1e-12 * sizes[-1])]

    @cached_property
    def steps(self) -> Floats:
        """Each cut, or each level against the others."""
        levels = self.levels
        if levels.members is None:
            return centred(np.tri(len(levels), len(levels) - 1, -1), levels.weights)
        return centred(np.eye(len(levels), len(levels) - (len(levels) == 2)), levels.weights)

    @property
    def may_merge(self) -> NDArray[np.bool_]:
        size = len(self.levels)
        if self.levels.members is not None:
            return np.ones((size, size), bool)
        return np.eye(size, k=1, dtype=bool) & (np.arange(size) < self.levels.bands)


def beyond_main_effects(tables: Floats, basis: Floats) -> Quadratic:
    """The likelihood of an interaction, with whatever its rows and columns explain taken out.

    `tables` has actual and expected over the dispersion, of shape (2, rows, columns).
    """
    residual, weights = tables[0] - tables[1], tables[1]
    weighted = (weights.reshape(-1, 1) * basis).reshape(*weights.shape, -1)
    across = np.vstack([weighted.sum(axis=1), weighted.sum(axis=0)])
    margins = np.block(
        [[np.diag(weights.sum(axis=1)), weights], [weights.T, np.diag(weights.sum(axis=0))]]
    )
    solved = np.linalg.solve(margins + np.eye(len(margins)), across)
    return Quadratic(
        residual.ravel() @ basis - np.r_[residual.sum(axis=1), residual.sum(axis=0)] @ solved,
        basis.T @ weighted.reshape(basis.shape) - across.T @ solved,
    )


def rough_evidence(first: Axis, second: Axis, tables: Floats) -> float:
    """Quick enough for every pair."""
    basis = of_cells(first.leading_basis, second.leading_basis)
    quadratic = beyond_main_effects(tables, basis)
    return max(Scaled(quadratic, np.eye(basis.shape[1])).best().evidence, 0.0)


class Pair:
    """A closer look at one pair: a smooth pattern, single corners or cells, or both."""

    def __init__(self, first: Axis, second: Axis, tables: Floats) -> None:
        self.axes, self._weights = (first, second), tables[1]
        self._quadratic = beyond_main_effects(tables, np.eye(tables[0].size))
        corners = of_cells(first.steps, second.steps)
        claims = (corners * (self._quadratic.information @ corners)).sum(axis=0)
        corners = corners[:, claims >= _LEAST_CLAIMS]
        steps = Steps(corners, np.full(corners.shape[1], 1 + np.log(len(claims))))
        self.prior: Prior = best_prior(
            self._quadratic, [of_cells(first.basis, second.basis)], steps
        )

    def validated_gain(self, by_fold: Floats) -> float:
        """The deviance saved on each fold by the table from the others.

        `by_fold` has the shape (2, folds, rows, columns).
        """
        basis, gain = self.prior.basis, 0.0
        for own in by_fold.swapaxes(0, 1) if basis.size else ():
            if own.any():
                others = beyond_main_effects(by_fold.sum(axis=1) - own, basis)
                values, held_out = (
                    others.estimate(np.eye(basis.shape[1])),
                    beyond_main_effects(own, basis),
                )
                gain += float(2 * held_out.score @ values - values @ held_out.information @ values)
        return gain

    def as_table(self) -> tuple[Table, Floats]:
        """With at most MOST_CELLS cells; and the shape of its prior."""
        values, (first, second) = self._quadratic.estimate(self.prior.basis), self.axes
        rows, columns = into_table(
            values.reshape(self._weights.shape),
            self._weights,
            [first.may_merge, second.may_merge],
            MOST_CELLS,
            _LOST_SHARE,
        )
        down, across = first.levels.merged(rows).basis, second.levels.merged(columns).basis
        scaled = Scaled(self._quadratic, of_cells(down[rows], across[columns]))
        spread = scaled.spread_nearest(self._quadratic.information @ values)
        axes = Merging(first.name, rows[first.groups]), Merging(second.name, columns[second.groups])
        return Table(axes, spread), of_cells(down, across)
