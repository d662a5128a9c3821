"""The Poisson GLM on one part's terms.

Every model starts from it. It runs on cells, so it is cheap, and it settles which parameters
the data can tell apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.models.formula import FIRST_STRENGTH, Layout
from sparkrate.models.start import poisson_start
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.block import Floats
from sparkrate.stats.families.poisson import Poisson
from sparkrate.stats.folds import Fold
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.restriction import HELD, Restriction, dependent_columns
from sparkrate.stats.smoothing import Penalty, less_penalties, penalised, smoothed
from sparkrate.stats.solver import Fitting, Solution, in_lockstep, newton

ALIASED = 1e-11
# A parameter with a larger variance rests on so few claims that one fold may hold them all.
THIN_VARIANCE = 0.05


@dataclass(frozen=True)
class GlmFit:
    """A fit of the Poisson GLM, with the parameters that it found it had to hold at 0."""

    solution: Solution
    aliased: tuple[int, ...] = ()  # parameters that earlier ones make redundant
    separated: tuple[int, ...] = ()  # parameters that only claim-free rows bear on
    like_full_fit: bool = False  # for a fold: the full fit's information is a good guide


def maximise(
    start: Floats,
    restriction: Restriction,
    penalties: Sequence[Penalty],
    strengths: Sequence[float],
    fold: Fold | None,
    *,
    smooth: bool = True,
    **options: Any,
) -> Fitting[Solution]:
    """A fit with these penalties, whose strengths are estimated for the full fit.

    A fold keeps the strengths that it is given. A fold in time estimates its own, since those of
    the full fit have seen later periods.
    """
    fit_from: Any = partial(newton, restriction=restriction, held_out=fold, **options)
    if not penalties:
        return fit_from(start)
    if not smooth or (fold is not None and not fold.forward):
        return penalised(fit_from(start), penalties, strengths)
    return smoothed(
        partial(fit_from, first_sums=None, nearby_information=None), start, penalties, strengths
    )


class Glm:
    """Fits the Poisson GLM on a layout when it is constructed, and each fold when first asked."""

    def __init__(self, layout: Layout, max_iterations: int, strength: float | None = None) -> None:
        """If `strength` is given, the splines' penalties stay at it and are not estimated."""
        self._smooth = strength is None
        self.layout, self.portfolio, self.max_iterations = layout, layout.portfolio, max_iterations
        self.likelihood = Likelihood(Poisson(), {"mean": layout.predictor})
        self._pooled, self._strengths = (
            layout.restriction(None),
            tuple(layout.strengths(strength or FIRST_STRENGTH)),
        )
        (self.full,) = self._run([self._fit(poisson_start(layout), self._pooled, None)])
        self._strengths = self.full.solution.smoothing
        self._folds: dict[Fold, GlmFit] = {}

    @property
    def is_thin(self) -> bool:
        return bool(np.diag(self.full.solution.covariance).max() > THIN_VARIANCE)

    def folds(self, folds: Sequence[Fold]) -> list[GlmFit]:
        if new := [fold for fold in folds if fold not in self._folds]:
            fits = self._run([self._fit_fold(fold, self.is_thin or fold.forward) for fold in new])
            self._folds.update(zip(new, fits, strict=True))
        return [self._folds[fold] for fold in folds]

    def _run(self, fits: list[Fitting[GlmFit]]) -> list[GlmFit]:
        return in_lockstep(fits, partial(self.likelihood.evaluate, self.portfolio.cells))

    def _maximise(
        self, start: Floats, restriction: Restriction, fold: Fold | None, **options: Any
    ) -> Fitting[Solution]:
        options |= {"max_iterations": self.max_iterations, "smooth": self._smooth}
        return maximise(start, restriction, self.layout.penalties, self._strengths, fold, **options)

    def _fit_fold(self, fold: Fold, is_unlike: bool) -> Fitting[GlmFit]:
        full, pooled = self.full.solution, self.layout.restriction(fold)
        if not is_unlike and np.array_equal(pooled.free, self._pooled.free):
            nearby = full.information * training_share(self.portfolio, fold)
            solution = yield from self._maximise(
                full.parameters, full.restriction, fold, nearby_information=nearby
            )
            if not solution.diverged.any():
                return replace(self.full, solution=solution, like_full_fit=True)
        start = pooled.nearest(full.parameters, full.information)
        return (yield from self._fit(start, pooled, fold))

    def _fit(self, start: Floats, restriction: Restriction, fold: Fold | None) -> Fitting[GlmFit]:
        start, penalties = restriction.expand(restriction.average(start)), self.layout.penalties
        plain = yield Point(start, fold, information=True)
        first = less_penalties(plain, start, penalties, self._strengths)
        # A very strong penalty would make a line look like no column at all.
        gram = less_penalties(plain, start, penalties, self.layout.strengths()).information
        assert first.information is not None and gram is not None  # noqa: PT018
        pooled = restriction
        if aliased := dependent_columns(restriction.reduce_matrix(gram), ALIASED):
            restriction = restriction.without(aliased)
        distinct, first_sums = restriction, None if aliased else first
        while True:
            solution = yield from self._maximise(
                start if first_sums else restriction.nearest(start, first.information),
                restriction,
                fold,
                first_sums=first_sums,
                nearby_information=None if fold is None else first.information,
            )
            if not solution.diverged.any():
                return GlmFit(solution, _held(distinct, pooled), _held(restriction, distinct))
            restriction, first_sums = restriction.without(_separated(solution)), None


def training_share(portfolio: Portfolio, fold: Fold) -> float:
    return float(portfolio.by_fold.without(fold)[0][0] / portfolio.sums["exposure"])


def _separated(solution: Solution) -> list[int]:
    """Free parameters to hold, so that no combination of levels is priced at 0."""
    restriction = solution.restriction
    information = restriction.reduce_matrix(solution.information)
    running = set(restriction.free[solution.diverged != 0].tolist())
    uninformed = dependent_columns(information, 1e-6, scale=np.maximum(np.diag(information), 1))
    return sorted(running.intersection(uninformed)) or [max(running)]


def _held(after: Restriction, before: Restriction) -> tuple[int, ...]:
    return tuple(np.flatnonzero((after.free == HELD) & (before.free != HELD)).tolist())
