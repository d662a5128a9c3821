"""Merges fine bands, levels or the cells of a table, and loses as little as it can.

The loss is the weighted sum of squared changes. With the information as the weight, that is the
deviance which the merging gives up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparkrate.stats.block import Floats, Integers

_SORTED_BINS = 256


@dataclass(frozen=True)
class BandRules:
    """Which runs of fine bands may become one band.

    `exposure` has the shape (bands,). `cut_costs` has the shape (bands - 1,), and is infinite
    for a cut that is not allowed.
    """

    exposure: Floats
    least_exposure: float
    cut_costs: Floats


def into_bands(
    values: Floats, weights: Floats, rules: BandRules, most: int, *, fewest: int = 1
) -> Integers:
    """The band of each value, for the least loss plus the costs of the cuts.

    `values` has the shape (bands,), or (bands, measures) for several that are to be kept at once.
    There are fewer than `fewest` bands only if the rules allow no more.
    """
    size = len(weights)
    values = values.reshape(size, -1)

    def over_runs(terms: Floats) -> Floats:
        below = np.concatenate([np.zeros((1, *terms.shape[1:])), np.cumsum(terms, axis=0)])
        return below[None, :] - below[:, None]  # by the run's start and end

    # Up to a constant, a run's loss is minus its weight times its squared mean.
    totals = over_runs(weights[:, None] * values)
    loss = -(totals**2).sum(axis=2) / np.maximum(over_runs(weights), 1e-9 * weights.sum() + 1e-300)
    loss += np.concatenate([[0.0], rules.cut_costs, [np.inf]])[:, None]
    is_thin = over_runs(rules.exposure) < rules.least_exposure * (1 - 1e-9)
    is_thin[0, -1] = False
    loss[is_thin | np.tri(size + 1, dtype=bool)] = np.inf

    best, starts = [loss[0]], [np.zeros(size + 1, int)]
    while len(best) < min(most, size):
        options = best[-1][:, None] + loss
        starts.append(_first_least(options))
        best.append(options.min(axis=0))
    by_count = np.array([own[-1] for own in best])
    by_count[: min(fewest, np.isfinite(by_count).sum()) - 1] = np.inf
    is_start, end = np.zeros(size, int), size
    for own in starts[int(_first_least(by_count)) : 0 : -1]:
        end = own[end]
        is_start[end] = 1
    return np.cumsum(is_start)


def _first_least(losses: Floats) -> Integers:
    """Along the first axis. Losses within rounding error tie, so the mode cannot decide."""
    least = losses.min(axis=0)
    margin = 1e-9 * np.abs(np.where(np.isfinite(least), least, 0))
    return np.argmax(losses <= least + margin, axis=0)


def into_groups(
    values: Floats, weights: Floats, cost: float, most: int, *, fewest: int = 1
) -> Integers:
    """The group of each value, in rising order. A further group must save `cost`."""
    width = np.ptp(values) / (_SORTED_BINS - 1) or 1.0
    place = np.unique(np.rint((values - values.min()) / width), return_inverse=True)[1]
    weights = weights + 1e-7 * weights.mean() + 1e-300  # a level without rows joins its nearest
    weight = np.bincount(place, weights).astype(float)
    means = np.bincount(place, weights * values) / weight
    rules = BandRules(weight, 0.0, np.full(len(weight) - 1, cost))
    return into_bands(means, weight, rules, most, fewest=fewest)[place]


def in_order(values: Floats, weights: Floats, *, rising: bool) -> Floats:
    """The nearest values that only rise, or only fall."""
    from scipy.optimize import isotonic_regression

    weights = weights + 1e-9 * weights.mean() + 1e-300
    return np.asarray(isotonic_regression(values, weights=weights, increasing=rising).x)


def into_table(
    values: Floats,
    weights: Floats,
    may_merge: list[NDArray[np.bool_]],
    most_cells: int,
    lost_share: float,
) -> list[Integers]:
    """The new row of each row of a table, and the new column of each column.

    `may_merge` says for each axis which two of its levels may become one. It merges those that
    lose least for each cell saved, until the table is small enough and `lost_share` is used up.
    """
    totals, weights = values * weights, weights + 1e-9 * weights.mean()
    allowance = lost_share * (totals * values).sum()
    groups: list[Integers] = [np.arange(size) for size in values.shape]
    may_merge = [np.triu(own, 1) for own in may_merge]
    while True:
        options = []
        for axis, allowed in enumerate(may_merge):
            if len(allowed) > 2 and allowed.any():
                first, second = np.nonzero(allowed)
                w, mean = (np.moveaxis(own, axis, 0) for own in (weights, totals / weights))
                shared = w[first] * w[second] / (w[first] + w[second])
                losses = (shared * (mean[first] - mean[second]) ** 2).sum(axis=1)
                best = int(_first_least(losses + 1e-3 * allowance))
                options.append((losses[best] / w.shape[1], axis, first[best], second[best]))
        if not options:
            return groups
        per_cell, axis, kept, gone = min(options)
        allowance -= per_cell * weights.shape[1 - axis]
        if allowance < 0 and weights.size <= most_cells:
            return groups
        merge = np.delete(np.eye(weights.shape[axis]), gone, axis=0)
        merge[kept, gone] = 1
        totals, weights = (merge @ own if axis == 0 else own @ merge.T for own in (totals, weights))
        groups[axis] = merge.argmax(axis=0)[groups[axis]]
        linked = merge @ may_merge[axis] @ merge.T
        may_merge[axis] = np.triu(linked + linked.T, 1) > 0
