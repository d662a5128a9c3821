"""Tests each term by refitting the model without it, with a chi-squared and an F test."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from sparkrate.models.estimator import Estimator
from sparkrate.models.model import FittedModel
from sparkrate.stats.block import Integers
from sparkrate.stats.restriction import HELD


def drop_each_term(estimator: Estimator, model: FittedModel) -> list[dict[str, Any]]:
    """Rows of `term_tests`. As in R's drop1, a term that is part of an interaction stays."""
    candidate, solution = estimator.candidate, estimator.solution
    is_shrunk = candidate.penalty or candidate.monotone or candidate.shrink
    if is_shrunk or not estimator.family.has_likelihood:
        return []  # their likelihood ratios are not chi-squared
    tested = _droppable(estimator)
    full = solution.restriction
    if solution.diverged.any() and not estimator.family.has_exposed_zero_part:
        # Parameters that are at a boundary stay there.
        running = np.flatnonzero(solution.diverged)
        full = full.holding(running, solution.parameters[running])
    restrictions = [
        full.holding(places, np.where(full.free[places] == HELD, solution.parameters[places], 0))
        for places in tested.values()
    ]
    is_scaled = estimator.scales_standard_errors
    dispersion, freedom = model.statistics["dispersion"], model.statistics["residual_df"]
    lost = {
        p.term: p.used_up(solution, s)
        for p, s in zip(estimator.penalties, solution.smoothing, strict=True)
    }
    rows = []
    for name, own, without in zip(
        tested, restrictions, estimator.restricted(restrictions), strict=True
    ):
        df = full.size - own.size - lost.get(name, 0.0)
        row: dict[str, Any] = {"model": model.name, "term": name, "df": df}
        if without.converged and df > 0:
            change = max(
                2 * estimator.scale * (solution.log_likelihood - without.log_likelihood), 0.0
            )
            row["deviance_change"] = change
            if dispersion or not is_scaled:
                chi_squared = change / (dispersion if is_scaled and dispersion else 1.0)
                row |= {
                    "chi_squared": chi_squared,
                    "p_chi_squared": special.chdtrc(df, chi_squared),
                }
            if dispersion and freedom:
                f = (
                    change
                    / df
                    / (dispersion if is_scaled or candidate.section == "frequency" else 1.0)
                )
                row |= {"f": f, "p_f": special.fdtrc(df, freedom, f)}
        rows.append(row)
    return rows


def _droppable(estimator: Estimator) -> dict[str, Integers]:
    """Each term's parameters, in all parts."""
    places: dict[str, list[int]] = {}
    factors: dict[str, set[str]] = {}
    for part, layout in estimator.layouts.items():
        first = estimator.likelihood.columns[part].start
        for name, term in layout.predictor.terms.items():
            if name not in layout.random and name not in estimator.candidate.offset:
                places.setdefault(name, []).extend(first + np.r_[layout.predictor.columns[name]])
                factors[name] = set(term.factors)
    return {
        name: np.array(own)
        for name, own in places.items()
        if not any(factors[name] < other for other in factors.values())
    }
