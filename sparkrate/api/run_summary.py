"""What a fit's summary keeps, so that it can be shown from its row in `runs` alone."""

from __future__ import annotations

from math import isfinite
from typing import Any

import pyarrow as pa

from sparkrate.models.model import FittedModel
from sparkrate.models.selection import ModelComparison
from sparkrate.models.ties import gap_std_error
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.measures import METRICS
from sparkrate.tariff.tariff import Tariff


def candidates_of(comparison: ModelComparison) -> list[dict[str, Any]]:
    return [
        _finite(
            {
                "model": name,
                "target": str(model.candidate.target),
                "metric": comparison.metrics[model.candidate.target],
                "selected": comparison.is_selected(model),
                "family": model.candidate.family,
                "learner": model.candidate.learner,
                "random": ", ".join(model.candidate.random) or None,
                "random_kinds": list(dict.fromkeys(model.candidate.random.values())),
                "converged": model.converged,
                "free_parameters": model.free_parameters,
                "aic": model.statistics.get("aic"),
                "folds": len(model.fold_errors),
                "gap_std_error": _spread(model, comparison),
                "sets_prices": model.sets_prices,
                **{metric: model.cv_error(metric) for metric in METRICS},
            }
        )
        for name, model in comparison.models.items()
    ]


def mix_of(tariff: Tariff, portfolio: Portfolio) -> dict[str, dict[str, float]]:
    """Each level's exposure, against which scoring measures drift."""
    return {
        factor.name: dict(
            zip(
                factor.levels,
                portfolio.experience[factor.name].without(None)[0].tolist(),
                strict=True,
            )
        )
        for factor in tariff.factors
    }


def means_of(tariff: Tariff, portfolio: Portfolio, premium_steps: Any) -> dict[str, float]:
    means = {}
    if tariff.models_of("frequency"):
        claims = portfolio.cells.sum(lambda block: block.dot("exposure", tariff.frequency(block)))
        means["frequency"] = claims / portfolio.sums["exposure"]
    if premium_steps is not None:
        means["premium"] = premium_steps["premium"][-1].as_py()
    return means


def finite_rows(table: pa.Table) -> list[dict[str, Any]]:
    return [_finite(row) for row in table.to_pylist()]


def _finite(row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in row.items()}


def _spread(model: FittedModel, comparison: ModelComparison) -> float | None:
    """The standard error of a model's lead or lag against the selected one, over folds."""
    target = model.candidate.target
    return gap_std_error(model, comparison.winners[target], comparison.metrics[target])
