"""Newton's method, which for a GLM is IRLS.

A fit is a generator: it yields the point that it wants evaluated, and is sent the sums. So it
knows nothing of where the data is, and `in_lockstep` can serve many fits with each pass.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import linalg

from sparkrate.caching import cached_property
from sparkrate.stats.block import Floats
from sparkrate.stats.folds import Fold
from sparkrate.stats.l1_penalties import L1Penalties
from sparkrate.stats.likelihood import Point, Sums
from sparkrate.stats.restriction import HELD, Restriction

T = TypeVar("T")
Fitting = Generator[Point, Sums, T]

# A fit ends when the log-likelihood has no more than this left to gain, and its step is small.
GAIN_TOLERANCE = 1e-8
STEP_TOLERANCE = 1e-8
# A fold's parameters only feed its validation error, which barely moves with them.
FOLD_TOLERANCE = 1e-7
# A parameter that still moves this far for no gain is on its way to infinity.
DIVERGED_STEP = 0.05
LONGEST_STEP = 4.0
# A step's entries nearly cancel if together they do less than this share of what they do apart.
CANCELLING = 0.05
HALVINGS = 30
# Effects then differ from 1 by under a thousandth, and quadrature cannot tell larger alphas apart.
CEILING = 14.0
# Information from an earlier point is kept while each step shrinks by at least this factor.
CONTRACTION = 0.15
# The information matrices of one pass may fill this many bytes.
PASS_BYTES = 2**27


@dataclass(frozen=True)
class Solution:
    """Where a fit ended, and whether that is an optimum.

    `parameters` and `diverged` have the shape (size,), and `information` and `covariance` the shape
    (size, size). They include the parameters that `restriction` holds or ties.
    """

    parameters: Floats
    restriction: Restriction
    log_likelihood: float
    information: Floats  # at the solution, unless it was reused
    iterations: int
    converged: bool
    diverged: Floats  # the last step of each parameter that has no finite optimum, otherwise 0
    at_poisson_limit: bool = False
    smoothing: tuple[float, ...] = ()  # the strength of each penalty in `information`

    @cached_property
    def covariance(self) -> Floats:
        solve, _ = factorise(self.restriction.reduce_matrix(self.information))
        return self.restriction.expand_matrix(solve(np.eye(self.restriction.size)))


def newton(
    start: Floats,
    restriction: Restriction,
    *,
    max_iterations: int,
    held_out: Fold | None = None,
    first_sums: Sums | None = None,
    nearby_information: Floats | None = None,
    l1_penalties: L1Penalties | None = None,
    enough_gain: float = 0.0,
    ceilings: Sequence[int] = (),
) -> Fitting[Solution]:
    """Maximises the log-likelihood, less any L1 penalties. Stops early at `enough_gain`.

    The parameters in `ceilings` are logs of alphas. One that passes CEILING is at its boundary, and
    is held there.

    With `nearby_information`, as a fold has from the full fit, passes return only gradients for as
    long as that matrix makes the steps shrink fast.
    """
    reuse = nearby_information is not None
    values = restriction.average(start)
    sums = first_sums or (yield Point(restriction.expand(values), held_out, not reuse))
    information = nearby_information
    solve: Callable[[Floats], Floats] | None = None
    last_length = np.inf
    converged = False
    diverged = np.zeros(restriction.size)
    iteration = 0

    while iteration < max_iterations and _is_finite(sums):
        iteration += 1
        fresh = sums.information is not None
        if fresh or solve is None:
            information = sums.information if fresh else information
            assert information is not None
            reduced = restriction.reduce_matrix(information)
            solve, concave = factorise(reduced)
        gradient = restriction.reduce(sums.gradient)
        if l1_penalties is not None:
            gradient = gradient - l1_penalties.pull(restriction, values, gradient, solve)
        step = solve(gradient)
        gain, length = float(gradient @ step / 2), float(np.abs(step).max(initial=0))
        shrinkage = length / last_length

        is_last = (fresh or reuse) and _is_last_step(
            step, gain, shrinkage if iteration > 1 else 1.0, reduced if fresh else None
        )
        if is_last or (gain < enough_gain and length < DIVERGED_STEP):
            values, converged = values + step, True
            rise = float(restriction.reduce(sums.gradient) @ step) - gain
            sums = Sums(sums.log_likelihood + rise, sums.gradient, sums.information)
            break
        if fresh and gain < GAIN_TOLERANCE and length > DIVERGED_STEP:
            diverged, converged = np.where(np.abs(step) > DIVERGED_STEP, step, 0.0), True
            break

        if reuse:
            refresh = shrinkage > CONTRACTION or not concave
        else:  # two more passes will be needed, and the first can do with this information
            refresh = not (fresh and concave and 1e-3 < length < 1e-2)
        step *= min(1.0, LONGEST_STEP / (_reach(step, reduced) if concave else length))
        rounding = 10 * GAIN_TOLERANCE + 1e-13 * abs(sums.log_likelihood)
        for _ in range(HALVINGS):
            before, after = restriction.expand(values), restriction.expand(values + step)
            trial = yield Point(after, held_out, refresh)
            if _is_finite(trial):
                rise = _rise(sums, trial, after - before)
                rise -= (
                    0.0
                    if l1_penalties is None
                    else l1_penalties.cost(after) - l1_penalties.cost(before)
                )
                if rise >= 1e-4 * gradient @ step - rounding:  # Armijo's rule
                    break
            step /= 2
            refresh = True
        else:
            break
        values, sums, last_length = values + step, trial, length
        if high := [
            place
            for place in ceilings
            if after[place] > CEILING and restriction.free[place] != HELD
        ]:
            restriction = restriction.holding(np.array(high), after[high])
            values, diverged, solve = restriction.average(after), np.zeros(restriction.size), None

    information = sums.information if sums.information is not None else information
    assert information is not None
    parameters, diverged = restriction.expand(values), restriction.expand_step(diverged)
    diverged[[place for place in ceilings if parameters[place] > CEILING]] = 1.0
    if l1_penalties is not None:
        restriction = restriction.tying(l1_penalties.resting(parameters), parameters)
        parameters = restriction.expand(restriction.average(parameters))
    return Solution(
        parameters,
        restriction,
        sums.log_likelihood,
        information,
        iteration,
        converged,
        diverged,
    )


def _reach(step: Floats, information: Floats) -> float:
    """About how far a step moves the linear predictor, which is what LONGEST_STEP limits.

    That is its longest entry, unless its entries nearly cancel. A level's slope in the calendar
    year does so with the level's own coefficient, which may have to move by hundreds.
    """
    together, apart = step @ information @ step, np.diag(information) @ step**2
    left = np.sqrt(together / apart) if min(together, apart) > 0 else 1.0
    return float(np.abs(step).max() * min(1.0, left / CANCELLING))


def _rise(sums: Sums, trial: Sums, step: Floats) -> float:
    """The gain from a step. A small one is taken from the slopes, which a quadrature blurs less."""
    by_value = trial.log_likelihood - sums.log_likelihood
    by_slopes = float((sums.gradient + trial.gradient) @ step / 2)
    return max(by_value, by_slopes) if abs(by_value) + abs(by_slopes) < 1e-2 else by_value


def _is_last_step(step: Floats, gain: float, shrinkage: float, information: Floats | None) -> bool:
    """Whether likelihood and parameters will both have settled after this step.

    `information` is None where it is not that of the current point.
    """
    length = np.abs(step).max(initial=0)
    if information is None:  # what the step leaves over, at the rate seen so far
        left = shrinkage if shrinkage < CONTRACTION else 1.0
        return bool(length * left < FOLD_TOLERANCE and gain * left**2 < GAIN_TOLERANCE)
    # The step leaves about its square in a parameter, but its own size in a standard error.
    moved = np.abs(step) > STEP_TOLERANCE * np.sqrt(np.abs(np.diag(information)))
    at_rounding_error = shrinkage > 0.5 and gain < GAIN_TOLERANCE**2
    return bool(gain < GAIN_TOLERANCE and length < 1e-5 and (at_rounding_error or not moved.any()))


def _is_finite(sums: Sums) -> bool:
    parts = (sums.log_likelihood, sums.gradient, sums.information)
    return all(part is None or np.isfinite(part).all() for part in parts)


def factorise(information: Floats) -> tuple[Callable[[Floats], Floats], bool]:
    """A solver for the information, and whether that matrix is positive definite.

    Where it is not, as for a mixture far from its optimum, each direction's curvature counts
    by its size, so that the step still leads uphill. Flat directions get no step.
    """
    diagonal = np.abs(np.diag(information))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = information * scale * scale[:, None]
    factor, failed = linalg.lapack.dpotrf(unit, lower=True)
    concave = not failed and np.diag(factor).min(initial=1.0) > 3e-8
    if not concave:
        curvature, directions = linalg.eigh(unit)
        size = np.abs(curvature)
        inverse = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-14)

    def solve(right: Floats) -> Floats:
        scaled = (right.T * scale).T
        if concave:
            solved = linalg.cho_solve((factor, True), scaled, check_finite=False)
        else:
            solved = (directions * inverse) @ (directions.T @ scaled)
        return (solved.T * scale).T

    return solve, concave


def in_lockstep(
    fits: Sequence[Fitting[T]], evaluate: Callable[[Sequence[Point]], list[Sums]]
) -> list[T]:
    """Runs the fits side by side, with one evaluation for all the points that they wait on."""
    results: dict[int, T] = {}
    waiting: dict[int, Point] = {}

    def advance(index: int, sums: Sums | None) -> None:
        try:
            waiting[index] = next(fits[index]) if sums is None else fits[index].send(sums)
        except StopIteration as finished:
            results[index] = finished.value

    for index in range(len(fits)):
        advance(index, None)
    while waiting:
        batch, room = [], PASS_BYTES
        for index, point in waiting.items():
            if room > 0 or not point.information:
                batch.append(index)
                if point.information:
                    room -= 8 * len(point.parameters) ** 2
        points = [waiting.pop(index) for index in batch]
        for index, sums in zip(batch, evaluate(points), strict=True):
            advance(index, sums)
    return [results[index] for index in range(len(fits))]
