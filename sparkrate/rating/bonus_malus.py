"""Bonus-malus scales: stationary shares, and Norberg's optimal relativities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from sparkrate.stats.block import Floats, Integers

# Outside these logs of a policy's own frequency, its distribution no longer changes.
_LOG_RATES = (-32.0, 8.0)
_NEGLIGIBLE = 1e-16


@dataclass(frozen=True)
class Scale:
    """`moves[level, claims]` is next year's level. The last column stands for more claims too."""

    moves: Integers

    @staticmethod
    def of_steps(levels: int, claim_free: int, per_claim: int | str) -> Scale:
        """Level 0 is the best. `per_claim` is a number of levels, or "top"."""
        top = levels - 1
        penalty = top if isinstance(per_claim, str) else min(per_claim, top)
        steps = [claim_free, *range(penalty, top + penalty, penalty)]
        return Scale(np.clip(np.arange(levels)[:, None] + steps, 0, top))

    def stationary(self, rates: Floats) -> Floats:
        """For each Poisson rate, a row with the long-run probability of each level."""
        levels, columns = self.moves.shape
        claims, rates = np.arange(columns - 1), rates[:, None]
        exactly = np.exp(claims * np.log(rates) - rates - special.gammaln(claims + 1))
        chances = np.hstack([exactly, special.gammainc(columns - 1, rates)])
        # pi (I - P + E) = 1', where E is all ones.
        system = np.tile(np.eye(levels) + 1, (len(rates), 1, 1))
        for level, column in np.ndindex(levels, columns):
            system[:, self.moves[level, column], level] -= chances[:, column]
        return np.linalg.solve(system, np.ones((len(rates), levels, 1)))[:, :, 0].astype(float)


def optimal_relativities(
    scale: Scale, frequencies: Floats, weights: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """Each level's share, and the mean of the Gamma(alpha, alpha) effect among its policies.

    The a priori `frequencies` occur with the `weights`. A level that nobody stays in has NaN.
    """
    log_effects, chances = _effect_nodes(alpha)
    log_frequencies = np.log(frequencies)
    low = max(log_frequencies.min() + log_effects[0] - 0.1, _LOG_RATES[0])
    high = min(log_frequencies.max() + log_effects[-1] + 0.1, _LOG_RATES[1])
    # Solved once on a fine grid, since only the product of frequency and effect matters.
    grid = np.linspace(min(low, high - 0.1), max(high, low + 0.1), 4001)
    solved = [scale.stationary(np.exp(part)) for part in np.array_split(grid, 16)]
    stationary = CubicSpline(grid, np.vstack(solved))

    given_effect = np.array(
        [
            weights @ stationary(np.clip(log_frequencies + log_effect, grid[0], grid[-1]))
            for log_effect in log_effects
        ]
    )
    shares = chances @ given_effect / weights.sum()
    effects = (chances * np.exp(log_effects)) @ given_effect / weights.sum()
    occupied = shares > 1e-12
    return shares * occupied, np.where(occupied, effects / np.where(occupied, shares, 1), np.nan)


def scale_rows(columns: dict[str, Floats]) -> list[dict[str, float | None]]:
    by_level = enumerate(zip(*columns.values(), strict=True))
    return [
        {"level": level}
        | {name: None if np.isnan(x) else float(x) for name, x in zip(columns, row, strict=True)}
        for level, row in by_level
    ]


def _effect_nodes(alpha: float) -> tuple[Floats, Floats]:
    """The trapezoid rule in the log of the effect, which converges for any alpha.

    Gauss-Laguerre does not: below an alpha of 1, most policies lie under its first node.
    """
    if alpha > 1e9:
        return np.zeros(1), np.ones(1)
    low = np.log(max(special.gammaincinv(alpha, _NEGLIGIBLE) / alpha, np.exp(_LOG_RATES[0])))
    high = np.log(special.gammainccinv(alpha + 1, _NEGLIGIBLE) / alpha)
    step = min(0.04, 0.4 / np.sqrt(alpha))
    nodes = np.arange(low, high + step, step)
    density = np.exp(alpha * (nodes - np.expm1(nodes)))
    chances = density / (density @ np.exp(nodes))  # scaled by the mean effect, which is 1
    chances[0] += 1 - chances.sum()  # what lies below the first node never claims either
    return nodes, chances
