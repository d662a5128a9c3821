"""How much the claims say for one term, and which prior for it they support best.

The log-likelihood is taken as quadratic in the term's coefficients b. A prior is b = B u with
independent standard normal u, so its marginal likelihood has a closed form. *Evidence* is the log
of that likelihood, less that of b = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sparkrate.stats.block import Floats

# Spreads come from this grid, so that the order in which blocks were summed cannot move them.
SPREADS = np.array([float(f"{spread:.2g}") for spread in np.logspace(-4, 1, 101)])
# What each part of a prior must add to the evidence, since its spread was chosen to fit.
PART_COST = 1.0
MOST_STEPS = 12
# A direction of a prior is left out if the data would give it less credibility than this.
_LEAST_CREDIBILITY = 0.005


@dataclass(frozen=True)
class Quadratic:
    """A log-likelihood score'b - b' information b / 2, for b of shape (size,)."""

    score: Floats
    information: Floats

    def on(self, basis: Floats) -> Quadratic:
        """The same, for u where b = basis u."""
        return Quadratic(basis.T @ self.score, basis.T @ self.information @ basis)

    def given(self, basis: Floats) -> Quadratic:
        """What is left for a further part of b, once a part with this prior is allowed for."""
        across = self.information @ basis
        solved = linalg.solve(np.eye(basis.shape[1]) + basis.T @ across, across.T, assume_a="pos")
        return Quadratic(
            self.score - solved.T @ (basis.T @ self.score), self.information - across @ solved
        )

    def estimate(self, basis: Floats) -> Floats:
        """The posterior mean of b under this prior."""
        own = self.on(basis)
        return basis @ np.linalg.solve(np.eye(basis.shape[1]) + own.information, own.score)


@dataclass(frozen=True)
class Prior:
    """`basis` has the shape (size, rank). `evidence` is net of what its choices have cost."""

    basis: Floats
    evidence: float = 0.0
    spread: float = 0.0  # for a prior of one shape

    @staticmethod
    def none(size: int) -> Prior:
        return Prior(np.empty((size, 0)))

    def __add__(self, other: Prior) -> Prior:
        return Prior(np.hstack([self.basis, other.basis]), self.evidence + other.evidence)


@dataclass(frozen=True)
class Steps:
    """Single shapes that a term may have, such as a jump at one cut, and the cost of each.

    `shapes` has the shape (size, steps), and `costs` the shape (steps,).
    """

    shapes: Floats
    costs: Floats


class Scaled:
    """One shape of prior at every spread of the grid."""

    def __init__(self, quadratic: Quadratic, basis: Floats) -> None:
        own = quadratic.on(basis)
        curvature, directions = np.linalg.eigh(own.information)
        self._curvature, self._basis = np.maximum(curvature, 0), basis @ directions
        self._score = directions.T @ own.score
        self._weights = 1 / (SPREADS[:, None] ** -2 + self._curvature)

    def best(self, widest: float = np.inf) -> Prior:
        """At the spread, up to `widest`, that has the most evidence."""
        gains = self._weights @ self._score**2
        evidence = (gains - np.log1p(np.outer(SPREADS**2, self._curvature)).sum(axis=1)) / 2
        place = int(np.argmax(evidence[widest >= SPREADS]))
        kept = self._weights[place] * self._curvature > _LEAST_CREDIBILITY
        spread = float(SPREADS[place])
        return Prior(spread * self._basis[:, kept], float(evidence[place]), spread)

    def spread_nearest(self, pull: Floats) -> float:
        """The spread whose estimate is nearest to a target t, where `pull` is information @ t."""
        estimates = self._weights * self._score
        distance = estimates**2 @ self._curvature - 2 * estimates @ (self._basis.T @ pull)
        # Among spreads that do about as well, the narrowest is the safest.
        return float(SPREADS[np.argmax(distance <= distance.min() + 1e-4 * abs(distance.min()))])


def best_prior(quadratic: Quadratic, shapes: Sequence[Floats], steps: Steps | None = None) -> Prior:
    """The sum of smooth shapes and single steps that has the most evidence.

    Whichever comes first explains much of what the other could, so both orders are tried.
    """
    smooth = _with_shapes(quadratic, shapes)
    if steps is None:
        return smooth
    options = [smooth + _with_steps(quadratic.given(smooth.basis), steps)]
    if smooth.basis.size and (sharp := _with_steps(quadratic, steps)).basis.size:
        options.append(sharp + _with_shapes(quadratic.given(sharp.basis), shapes))
    return max(options, key=lambda prior: prior.evidence)


def _with_shapes(quadratic: Quadratic, shapes: Sequence[Floats]) -> Prior:
    prior, left = Prior.none(len(quadratic.score)), list(shapes)
    while left:
        options = [Scaled(quadratic, shape).best() for shape in left]
        place = int(np.argmax([option.evidence for option in options]))
        if (best := options[place]).evidence <= PART_COST:
            break
        prior += Prior(best.basis, best.evidence - PART_COST)
        del left[place]
        quadratic = quadratic.given(best.basis) if left else quadratic
    return prior


def _with_steps(quadratic: Quadratic, steps: Steps) -> Prior:
    """Adds steps while one pays for itself, and then moves each to its best place."""
    of_steps, count = quadratic.on(steps.shapes), len(steps.costs)

    def best_beside(chosen: list[Floats]) -> Prior:
        left = of_steps.given(np.hstack(chosen)) if chosen else of_steps
        curvature = np.maximum(np.diag(left.information), 1e-9)
        z_squared = np.maximum(left.score**2 / curvature, 1)
        evidence = (z_squared - 1 - np.log(z_squared)) / 2 - steps.costs
        place = int(np.argmax(evidence))
        column = np.zeros((count, 1))
        column[place] = np.sqrt((z_squared[place] - 1) / curvature[place])
        return Prior(column, float(evidence[place]))

    chosen: list[Floats] = []
    while count and len(chosen) < MOST_STEPS and (step := best_beside(chosen)).evidence > 0:
        chosen.append(step.basis)
    for _ in range(2 * len(chosen) if len(chosen) > 1 else 0):
        if chosen and (step := best_beside(chosen := chosen[1:])).evidence > 0:
            chosen.append(step.basis)
    if not chosen:
        return Prior.none(len(quadratic.score))
    basis = np.hstack(chosen)
    own = of_steps.on(basis)
    precision = np.eye(len(chosen)) + own.information
    evidence = own.score @ np.linalg.solve(precision, own.score) - np.linalg.slogdet(precision)[1]
    return Prior(steps.shapes @ basis, float(evidence / 2 - steps.costs[basis.any(axis=1)].sum()))


class JointModel:
    """All terms together. `priors` has each term's basis, and `places` its coefficients."""

    def __init__(
        self, quadratic: Quadratic, places: dict[str, slice], priors: dict[str, Floats]
    ) -> None:
        self.quadratic, self.places = quadratic, places
        self.priors: dict[str, Floats] = {}
        self._across: dict[str, Floats] = {}
        for name, basis in priors.items():
            self.set_prior(name, basis)

    def set_prior(self, name: str, basis: Floats) -> None:
        self.priors[name] = basis
        self._across[name] = self.quadratic.information[:, self.places[name]] @ basis

    def left_for(self, name: str) -> Quadratic:
        """The likelihood of one term, with all others integrated out."""
        own, others = self.places[name], [other for other in self.priors if other != name]
        across, root, score = self._factorised(others)
        shared = linalg.solve_triangular(root, across[own].T, lower=True, check_finite=False)
        return Quadratic(
            self.quadratic.score[own] - shared.T @ score,
            self.quadratic.information[own, own] - shared.T @ shared,
        )

    def estimate(self) -> Floats:
        """The posterior mean of all coefficients."""
        _, root, score = self._factorised(list(self.priors))
        values = linalg.solve_triangular(root.T, score, check_finite=False)
        estimate, first = np.zeros(len(self.quadratic.score)), 0
        for name, basis in self.priors.items():
            estimate[self.places[name]] = basis @ values[first : first + basis.shape[1]]
            first += basis.shape[1]
        return estimate

    def _factorised(self, names: list[str]) -> tuple[Floats, Floats, Floats]:
        across = np.hstack([self._across[name] for name in names])
        priors = [(self.priors[name].T, self.places[name]) for name in names]
        precision = np.vstack([basis @ across[own] for basis, own in priors])
        precision[np.diag_indices_from(precision)] *= 1 + 1e-12  # against rounding errors
        root = linalg.cholesky(precision + np.eye(len(precision)), lower=True, check_finite=False)
        score = np.concatenate([basis @ self.quadratic.score[own] for basis, own in priors])
        return across, root, linalg.solve_triangular(root, score, lower=True, check_finite=False)
