"""The Poisson GLM on a list of terms.

Every model starts from it. It runs on cells, so it is cheap, and it settles which parameters
the data can tell apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkrate.engine.pooling import restriction_of
from sparkrate.engine.start import poisson_start
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.block import Floats
from sparkrate.stats.design import Predictor
from sparkrate.stats.families import FAMILIES
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.restriction import HELD, Restriction, dependent_columns
from sparkrate.stats.solver import Fitting, Solution, in_lockstep, newton

ALIASED = 1e-11
# A parameter with a larger variance rests on so few claims that one fold may hold them all.
THIN_VARIANCE = 0.05


@dataclass(frozen=True)
class GlmFit:
    solution: Solution
    aliased: tuple[int, ...] = ()  # parameters that earlier ones make redundant
    separated: tuple[int, ...] = ()  # parameters that only claim-free rows bear on
    like_full_fit: bool = False  # for a fold: the full fit's information is a good guide


class Glm:
    def __init__(self, portfolio: Portfolio, terms: Sequence[str], max_iterations: int) -> None:
        self.portfolio, self.terms, self.max_iterations = portfolio, terms, max_iterations
        self.predictor = Predictor({term: len(portfolio.factors[term]) for term in terms})
        self.likelihood = Likelihood(FAMILIES["poisson"], {"mean": self.predictor})
        self._pooled = restriction_of(portfolio, terms, None)
        (self.full,) = self._run([self._fit(poisson_start(portfolio, terms), self._pooled, None)])
        self._folds: dict[int, GlmFit] = {}

    def folds(self, folds: Sequence[int]) -> list[GlmFit]:
        if new := [fold for fold in folds if fold not in self._folds]:
            is_thin = np.diag(self.full.solution.covariance).max() > THIN_VARIANCE
            fits = self._run([self._fit_fold(fold, is_thin) for fold in new])
            self._folds.update(zip(new, fits, strict=True))
        return [self._folds[fold] for fold in folds]

    def _run(self, fits: list[Fitting[GlmFit]]) -> list[GlmFit]:
        return in_lockstep(fits, partial(self.likelihood.evaluate, self.portfolio.cells))

    def _fit_fold(self, fold: int, is_thin: bool) -> Fitting[GlmFit]:
        full, pooled = self.full.solution, restriction_of(self.portfolio, self.terms, fold)
        if not is_thin and np.array_equal(pooled.free, self._pooled.free):
            solution = yield from newton(
                full.parameters,
                full.restriction,
                max_iterations=self.max_iterations,
                held_out=fold,
                nearby_information=full.information * training_share(self.portfolio, fold),
            )
            if not solution.runaway.any():
                return replace(self.full, solution=solution, like_full_fit=True)
        start = pooled.nearest(full.parameters, full.information)
        return (yield from self._fit(start, pooled, fold))

    def _fit(self, start: Floats, restriction: Restriction, fold: int | None) -> Fitting[GlmFit]:
        first = yield Point(restriction.expand(restriction.average(start)), fold, information=True)
        assert first.information is not None
        pooled = restriction
        if aliased := dependent_columns(restriction.reduce_matrix(first.information), ALIASED):
            restriction = restriction.without(aliased)
        distinct, first_sums = restriction, None if aliased else first
        while True:
            solution = yield from newton(
                start if first_sums else restriction.nearest(start, first.information),
                restriction,
                max_iterations=self.max_iterations,
                held_out=fold,
                first_sums=first_sums,
                nearby_information=None if fold is None else first.information,
            )
            if not solution.runaway.any():
                return GlmFit(solution, _held(distinct, pooled), _held(restriction, distinct))
            restriction, first_sums = restriction.without(_separated(solution)), None


def training_share(portfolio: Portfolio, fold: int) -> float:
    return float(portfolio.by_fold.without(fold)[0][0] / portfolio.sums["exposure"])


def _separated(solution: Solution) -> list[int]:
    """Free parameters to hold, so that no combination of levels is priced at 0."""
    restriction = solution.restriction
    information = restriction.reduce_matrix(solution.information)
    running = set(restriction.free[solution.runaway != 0].tolist())
    uninformed = dependent_columns(information, 1e-6, scale=np.maximum(np.diag(information), 1))
    return sorted(running.intersection(uninformed)) or [max(running)]


def _held(after: Restriction, before: Restriction) -> tuple[int, ...]:
    return tuple(np.flatnonzero((after.free == HELD) & (before.free != HELD)).tolist())
