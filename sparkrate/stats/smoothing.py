"""Smooth penalties, and how the data chooses their strength.

They serve splines, ridge regression, and random effects that are fitted as coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.likelihood import Sums
from sparkrate.stats.solver import Fitting, Solution, factorise

# Strengths stay within these. At the upper one, a spline is a line and an effect is 1.
WEAKEST, STRONGEST = 1e-4, 1e10
_SETTLED = 1e-2  # in effective degrees of freedom
_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Penalty:
    """A smooth penalty on b, the parameters at `places`, which has the shape (n,).

    It is strength / 2 times the sum of squares of `differences` @ b, where `differences` has the
    shape (rank, n), or of b itself. For gamma effects it is strength times the sum of exp(b) - 1 -
    b. For Laplace's correction it is linear: strength times `differences` @ b.
    """

    term: str
    places: Integers
    differences: Floats | None = None
    kind: str = "spline"  # or ridge, shrinkage, normal, gamma, laplace_correction

    @cached_property
    def matrix(self) -> Floats:
        own = self.differences
        return np.eye(len(self.places)) if own is None else own.T @ own

    @property
    def rank(self) -> int:
        return len(self.places if self.differences is None else self.differences)

    @property
    def is_estimated(self) -> bool:
        return self.kind not in ("ridge", "shrinkage", "laplace_correction")

    def shifted(self, start: int) -> Penalty:
        return replace(self, places=self.places + start)

    def terms(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """At strength 1: the value, slope and curvature."""
        b = parameters[self.places]
        if self.kind == "gamma":
            return float((np.expm1(b) - b).sum()), np.expm1(b), np.diag(np.exp(b))
        if self.differences is None:
            return float(b @ b / 2), b, self.matrix
        rough = self.differences @ b
        if self.kind == "laplace_correction":
            return float(rough[0]), self.differences[0], 0 * self.matrix
        return float(rough @ rough / 2), rough @ self.differences, self.matrix

    def used_up(self, solution: Solution, strength: float) -> float:
        """The degrees of freedom that the penalty takes away."""
        own = solution.covariance[np.ix_(self.places, self.places)]
        return float(strength * (own * self.terms(solution.parameters)[2]).sum())


def less_penalties(
    sums: Sums, parameters: Floats, penalties: Sequence[Penalty], strengths: Sequence[float]
) -> Sums:
    if not penalties:
        return sums
    total = Sums.zero(len(parameters), information=sums.information is not None)
    with np.errstate(all="ignore"):
        for penalty, strength in zip(penalties, strengths, strict=True):
            value, slope, curvature = penalty.terms(parameters)
            total.log_likelihood -= strength * value
            total.gradient[penalty.places] -= strength * slope
            if total.information is not None:
                total.information[np.ix_(penalty.places, penalty.places)] += strength * curvature
        return sums + total


def penalised(
    fit: Fitting[Solution], penalties: Sequence[Penalty], strengths: Sequence[float]
) -> Fitting[Solution]:
    """Makes a fit maximise the penalised likelihood. It reports the likelihood unpenalised."""
    try:
        point = next(fit)
        while True:
            point = fit.send(less_penalties((yield point), point.parameters, penalties, strengths))
    except StopIteration as finished:
        solution: Solution = finished.value
    costs = (
        s * penalty.terms(solution.parameters)[0]
        for penalty, s in zip(penalties, strengths, strict=True)
    )
    log_likelihood = solution.log_likelihood + sum(costs)
    return replace(solution, log_likelihood=log_likelihood, smoothing=tuple(strengths))


def smoothed(
    fit_from: Callable[..., Fitting[Solution]],
    start: Floats,
    penalties: Sequence[Penalty],
    strengths: Sequence[float],
) -> Fitting[Solution]:
    """Alternates between fitting the coefficients and updating the estimated strengths."""
    for _ in range(_ROUNDS if any(penalty.is_estimated for penalty in penalties) else 0):
        # While the strengths still move, one short step is as good as the optimum.
        solution = yield from penalised(fit_from(start, enough_gain=np.inf), penalties, strengths)
        if not solution.converged:
            return solution
        start, strengths, change = _best_strengths(solution, penalties)
        if change < _SETTLED:
            break
    return (yield from penalised(fit_from(start), penalties, strengths))


def _best_strengths(
    solution: Solution, penalties: Sequence[Penalty]
) -> tuple[Floats, list[float], float]:
    """Restricted maximum likelihood by the update of Wood and Fasiolo (2017).

    It runs on the quadratic model of the likelihood, so it needs no pass over the data.
    """
    restriction, at = solution.restriction, solution.parameters
    strengths, current = list(solution.smoothing), solution
    # At the optimum the likelihood's slope balances the penalties'.
    at_top = Sums(0.0, np.zeros(len(at)), solution.information)
    likelihood = less_penalties(at_top, at, penalties, [-strength for strength in strengths])
    assert likelihood.information is not None
    first = last = np.array(
        [p.used_up(current, s) for p, s in zip(penalties, strengths, strict=True)]
    )
    for _ in range(200 if len(at) < 500 else 5):
        for i, penalty in enumerate(penalties):
            if penalty.is_estimated:
                roughness = 2 * penalty.terms(current.parameters)[0] + 1e-300
                best = max(penalty.rank - last[i], 1e-9) / roughness
                best = np.clip(best, strengths[i] / 100, strengths[i] * 100)
                strengths[i] = float(np.clip(best, WEAKEST, STRONGEST))
        slope = likelihood.gradient - likelihood.information @ (current.parameters - at)
        model = Sums(0.0, slope, likelihood.information)
        model = less_penalties(model, current.parameters, penalties, strengths)
        assert model.information is not None
        solve, _ = factorise(restriction.reduce_matrix(model.information))
        step = restriction.expand_step(solve(restriction.reduce(model.gradient)))
        step /= max(1.0, np.abs(step).max())
        current = replace(
            current, parameters=current.parameters + step, information=model.information
        )
        used_up = np.array(
            [p.used_up(current, s) for p, s in zip(penalties, strengths, strict=True)]
        )
        moved, last = np.abs(used_up - last).max(), used_up
        if moved < _SETTLED / 1000:
            break
    return current.parameters, strengths, float(np.abs(last - first).max())
