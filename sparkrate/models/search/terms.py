"""The terms of a search. Each chooses its prior, and in the end merges its levels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sparkrate.models.search.structure import Merging, Table
from sparkrate.models.weighted_levels import WeightedLevels
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.search.credibility import gamma_credibility, in_few_kinds
from sparkrate.stats.search.evidence import PART_COST, Prior, Quadratic, Scaled, Steps, best_prior
from sparkrate.stats.search.merging import BandRules, in_order, into_bands, into_groups
from sparkrate.stats.shrinkage import centred

MOST_BANDS, MOST_GROUPS = 50, 20
# With the cost of its first part, a term that is pure noise passes this about 1 time in 40.
LEAST_EVIDENCE = 1.0
# A jump needs so many expected claims on each side, or the normal approximation would mislead.
_LEAST_CLAIMS = 5.0


@dataclass(eq=False, kw_only=True)
class SearchTerm:
    """A term of the working model. Its coefficients are `offset` plus what its prior allows."""

    name: str
    prior: Prior
    offset: Floats | float = 0.0
    values: Floats | float = 0.0  # at present

    @property
    def is_kept(self) -> bool:
        return self.prior.basis.size > 0

    def choose_prior(self, quadratic: Quadratic) -> None:
        """From the likelihood that the other terms leave. A term that the spec gives stays."""

    def _keep_if_supported(self, prior: Prior) -> None:
        is_supported = prior.evidence > LEAST_EVIDENCE
        self.prior = prior if is_supported else replace(prior, basis=prior.basis[:, :0])


@dataclass(frozen=True)
class Residuals:
    """For each of a term's levels, the score and the information at the joint estimate."""

    score: Floats
    information: Floats


@dataclass(eq=False, kw_only=True)
class LevelsTerm(SearchTerm):
    """A searched factor whose levels each have a coefficient in the working model."""

    key: str
    levels: WeightedLevels

    def merge(self, quadratic: Quadratic, residuals: Residuals, cost: float) -> Table | None:
        """Settles its levels and its spread, and takes the prior that those stand for.

        A further level must save `cost`. The spread brings the merged levels' estimate nearest to
        that of the fine ones. One that was fitted afresh would forget that the claims chose them.
        """
        if not self.is_kept:
            return None
        target, groups = self._groups(quadratic.estimate(self.prior.basis), residuals, cost)
        if len(set(groups[: len(self.levels)])) == 1:
            self.prior = replace(self.prior, basis=self.prior.basis[:, :0])
            return None
        basis = self.levels.merged(groups).basis[groups[: len(self.levels)]]
        spread = Scaled(quadratic, basis).spread_nearest(quadratic.information @ target)
        self.prior = replace(self.prior, basis=spread * basis)
        return Table((Merging(self.name, groups),), spread)

    def _groups(self, values: Floats, residuals: Residuals, cost: float) -> tuple[Floats, Integers]:
        """The coefficients to come near to, and the new level of each level."""
        raise NotImplementedError


@dataclass(eq=False, kw_only=True)
class BandsTerm(LevelsTerm):
    """A factor with `bands: auto`. It may be a line, a curve, a random walk, jumps, or a sum."""

    rules: BandRules  # whose costs are from 0 for a round cut to 1, or infinite
    is_rising: bool | None = None

    def choose_prior(self, quadratic: Quadratic) -> None:
        bands, weights = self.levels.bands, self.levels.weights
        jumps = np.tri(bands, bands - 1, -1)
        walk = jumps / np.sqrt(bands)
        line, curve = np.linspace(-1, 1, bands)[:, None], np.cumsum(walk, axis=0) * 4 / bands

        def padded(shape: Floats) -> Floats:
            return np.pad(centred(shape, weights[:bands]), ((0, len(weights) - bands), (0, 0)))

        jumps, below = padded(jumps), np.cumsum(self.rules.exposure)
        is_wide = np.minimum(below[:-1], below[-1] - below[:-1]) >= self.rules.least_exposure
        is_wide &= np.diag(quadratic.on(jumps).information) >= _LEAST_CLAIMS
        costs = np.where(is_wide, np.log(bands) + self.rules.cut_costs, np.inf)
        if self.levels.has_missing:
            jumps, costs = np.c_[jumps, np.eye(bands + 1)[-1]], np.append(costs, PART_COST)
        steps = Steps(jumps[:, np.isfinite(costs)], costs[np.isfinite(costs)])
        self._keep_if_supported(
            best_prior(quadratic, list(map(padded, (line, curve, walk))), steps)
        )

    def _groups(self, values: Floats, residuals: Residuals, cost: float) -> tuple[Floats, Integers]:
        own = slice(self.levels.bands)
        weights = residuals.information[own]
        if self.is_rising is not None:
            values[own] = in_order(values[own], weights, rising=self.is_rising)
        rules = replace(self.rules, cut_costs=cost * (1 + self.rules.cut_costs / 2))
        bands = into_bands(values[own], weights, rules, MOST_BANDS)
        if not bands.any() and self.levels.has_missing:
            gap = values[-1] - np.average(values[own], weights=weights + 1e-300)
            if residuals.information[-1] * gap**2 > cost:  # a factor needs a cut to have this level
                bands = into_bands(values[own], weights, rules, 2, fewest=2)
        return values, self.levels.with_missing(bands) if bands.any() else np.zeros(
            len(values), int
        )


@dataclass(eq=False, kw_only=True)
class GroupsTerm(LevelsTerm):
    """A factor with `groups: auto`, or a random effect, that has few enough levels."""

    kept_apart: list[int] = field(default_factory=list)  # the levels with a fixed relativity

    def choose_prior(self, quadratic: Quadratic) -> None:
        shape = centred(np.eye(len(self.levels)), self.levels.weights)
        self._keep_if_supported(best_prior(quadratic, [shape]))

    def _groups(self, values: Floats, residuals: Residuals, cost: float) -> tuple[Floats, Integers]:
        # Around the levels' plain mean, which is what a level without claims is expected to have.
        centre = values[residuals.information > 0].mean()
        expected = residuals.information * np.exp(centre - values)
        kinds = in_few_kinds(np.maximum(residuals.information + residuals.score, 0), expected)
        if kinds is not None:
            values = kinds + centre
        return values, groups_of(values, centre, residuals.information, cost, self.kept_apart)


def groups_of(
    values: Floats, unseen: float, information: Floats, cost: float, kept_apart: list[int]
) -> Integers:
    """The group of each level, and last of the values that the fit did not see."""
    weights = np.append(information, 0.0)
    weights[kept_apart] = 0
    groups = into_groups(np.append(values, unseen), weights, cost, MOST_GROUPS)
    groups[kept_apart] = groups.max() + 1 + np.arange(len(kept_apart))
    return np.unique(groups, return_inverse=True)[1]


@dataclass(eq=False)
class ManyGroups:
    """Such a factor with many levels. It gets what the other terms leave, by credibility."""

    name: str
    key: str
    levels: WeightedLevels
    kept_apart: list[int]
    values: Floats
    evidence: float = 0.0
    _totals: Floats = field(default_factory=lambda: np.empty((2, 0)))

    def update(self, actual: Floats, expected: Floats) -> None:
        """The expected claims include the present effects."""
        self._totals = np.array([actual, expected * np.exp(-self.values)])
        values, evidence = gamma_credibility(*self._totals)
        self.evidence = max(evidence - PART_COST, 0.0)
        self.values = values if self.evidence > LEAST_EVIDENCE else 0 * values

    def merge(self, cost: float) -> Table | None:
        if not self.values.any():
            return None
        actual, expected = self._totals
        kinds = in_few_kinds(actual, expected)
        values = self.values if kinds is None else kinds
        information = expected * np.exp(values)
        groups = groups_of(values, 0.0, information, cost, self.kept_apart)
        if len(set(groups[:-1])) == 1:
            return None

        def by_group(terms: Floats) -> Floats:
            return np.bincount(groups[:-1], terms, groups.max() + 1).astype(float)

        pull = by_group(information * values)
        quadratic = Quadratic(by_group(actual - information) + pull, np.diag(by_group(information)))
        basis = centred(self.levels.merged(groups).basis, by_group(information))
        return Table((Merging(self.name, groups),), Scaled(quadratic, basis).spread_nearest(pull))


@dataclass(eq=False, kw_only=True)
class ShapedTerm(SearchTerm):
    """A surface or a pair: its prior has one shape, and only the spread is to be chosen."""

    shape: Floats
    widest: float = np.inf

    def choose_prior(self, quadratic: Quadratic) -> None:
        best = Scaled(quadratic, self.shape).best(self.widest)
        self._keep_if_supported(replace(best, evidence=max(best.evidence - PART_COST, 0.0)))
