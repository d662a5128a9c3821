"""Joins a factor's small levels, until each group has enough claims to be compared over years."""

from __future__ import annotations

import numpy as np

from sparkrate.portfolio.levels import MISSING, Factor, band_labels
from sparkrate.stats.block import Floats

MOST_GROUPS = 30
MOST_NUMERIC_GROUPS = 10
FEW_GROUPS = 8


def level_groups(
    factor: Factor, claims: Floats, relativities: Floats, least: float
) -> dict[str, list[int]]:
    """The codes of each group, by its label. Every group has `least` claims, if there are as many.

    Bands and numbers join their neighbours. Other levels join those of a like relativity.
    """
    most = MOST_GROUPS if factor.values is None else MOST_NUMERIC_GROUPS
    if len(claims) > most:
        least = max(least, claims.sum() / most)
    levels = factor.levels
    if factor.cuts is not None or factor.ordered:
        in_order = [code for code, level in enumerate(levels) if level != MISSING]
        runs = _runs(in_order, claims, least)
        groups = dict(zip(_run_labels(factor, runs), runs, strict=True))
        if MISSING in levels:
            groups[MISSING] = [levels.index(MISSING)]
        return groups
    groups = {levels[code]: [code] for code in np.flatnonzero(claims >= least).tolist()}
    small = [
        code for code in np.argsort(relativities, kind="stable").tolist() if claims[code] < least
    ]
    runs = _runs(small, claims, least)
    for number, run in enumerate(runs, 1):
        place = f", group {number}" if len(runs) > 1 else ""
        groups[levels[run[0]] if len(run) == 1 else f"({len(run):,} small levels{place})"] = run
    return groups


def few_groups(factor: Factor, exposure: Floats) -> dict[str, list[int]]:
    """As `level_groups`: bands of about equal exposure, or the largest levels and the rest."""
    if len(factor) <= FEW_GROUPS:
        return {level: [code] for code, level in enumerate(factor.levels)}
    if factor.cuts is not None:
        return level_groups(factor, exposure, exposure, exposure.sum() / (FEW_GROUPS + 1))
    order = np.argsort(-exposure.round(6), kind="stable").tolist()
    largest, rest = order[: FEW_GROUPS - 1], order[FEW_GROUPS - 1 :]
    return {factor.levels[code]: [code] for code in largest} | {f"({len(rest):,} others)": rest}


def _runs(codes: list[int], claims: Floats, least: float) -> list[list[int]]:
    runs, total = list[list[int]](), least
    for code in codes:
        if total >= least:
            runs.append([])
            total = 0.0
        runs[-1].append(code)
        total += claims[code]
    if total < least and len(runs) > 1:
        rest = runs.pop()
        runs[-1] += rest
    return runs


def _run_labels(factor: Factor, runs: list[list[int]]) -> list[str]:
    """Joined bands are named as one band."""
    levels, cuts = factor.levels, list(factor.cuts or ())
    if len(runs) > 1 and cuts and list(levels[: len(cuts) + 1]) == list(band_labels(cuts)):
        return list(band_labels([cuts[run[0] - 1] for run in runs[1:]]))
    ends = ((levels[run[0]], levels[run[-1]]) for run in runs)
    return [first if first == last else f"{first} to {last}" for first, last in ends]
