"""Which candidates' errors cannot be told apart, and the rule that takes the simplest of those."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sparkrate.models.model import FittedModel

TIE_IN_AIC = 2.0
# Two models that are all but the same differ alike in every fold, so the standard error of their
# gap is as tiny as the gap. Below this share of the error, they tie in any case.
NEGLIGIBLE = 1e-5


def gap_std_error(model: FittedModel, other: FittedModel, metric: str) -> float | None:
    """The standard error of the gap between two models, from their differences fold by fold."""
    own, others = model.fold_errors, other.fold_errors
    if len(own) < 2 or model is other:
        return None
    with np.errstate(invalid="ignore"):
        gaps = [own[fold].mean(metric) - others[fold].mean(metric) for fold in own]
        return float(np.std(gaps, ddof=1) / np.sqrt(len(gaps)))


def is_tie(metric: str, gap: float, error: float, std_error: float | None) -> bool:
    """`error` is the lower of two models' errors, and `gap` is how far the other is from it."""
    if metric == "aic":
        return abs(gap) < TIE_IN_AIC
    return abs(gap) <= max(std_error or 0.0, NEGLIGIBLE * abs(error))


def simplest_tied(
    models: Sequence[FittedModel], losses: dict[str, float], metric: str
) -> FittedModel:
    """The one-standard-error rule: of the models that tie with the best, the fewest parameters.

    Among equally simple ones, the lowest loss decides, and then the order of `models`.
    """
    best = min(models, key=lambda model: losses[model.name])
    least = losses[best.name]
    tied = [
        model
        for model in models
        if model is best
        or is_tie(metric, losses[model.name] - least, least, gap_std_error(model, best, metric))
    ]
    return min(tied, key=lambda model: (model.free_parameters, losses[model.name]))
