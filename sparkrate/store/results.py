"""The small tables of a fit, built on the driver."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from sparkrate.models.model import FittedModel
from sparkrate.models.selection import ModelComparison
from sparkrate.tabular import FLAG, NUMBER, TEXT, WHOLE, numbers, table_of, texts
from sparkrate.tariff.tariff import Tariff
from sparkrate.version import FORMAT_VERSION

_STATISTICS = (
    *("log_likelihood", "deviance", "null_deviance", "aic", "bic", "dispersion"),
    *("edf", "residual_df", "gini"),
)
_CV_METRICS = ("mse", "deviance", "rmse", "log_likelihood", "pinball")
_PARAMETER = texts("model", "part", "term", "level")


def models_table(comparison: ModelComparison) -> pa.Table:
    columns = {
        **texts("model", "section", "claim_type", "family", "learner"),
        "selected": FLAG,
        "converged": FLAG,
        **numbers(*(f"cv_{metric}" for metric in _CV_METRICS), *_STATISTICS),
        "parameters": pa.map_(TEXT, NUMBER),
        "free_parameters": WHOLE,
        "iterations": WHOLE,
    }
    rows = (
        {
            "model": model.name,
            **model.candidate.target._asdict(),
            "family": model.candidate.family,
            "learner": model.candidate.learner,
            "selected": comparison.is_selected(model),
            "converged": model.converged,
            **{f"cv_{metric}": model.cv_error(metric) for metric in _CV_METRICS},
            **model.statistics,
            "parameters": list(model.parameters.items()),
            "free_parameters": model.free_parameters,
            "iterations": model.iterations,
        }
        for model in comparison.models.values()
    )
    return table_of(rows, columns)


def coefficients_table(models: Iterable[FittedModel]) -> pa.Table:
    figures = numbers(
        "estimate", "std_error", "relativity", "exposure", "t_value", "p_value", "lower", "upper"
    )
    rows = (
        {"model": model.name, **vars(coefficient), "position": position}
        for model in models
        for position, coefficient in enumerate(model.coefficients)
    )
    return table_of(rows, {**_PARAMETER, **figures, "position": WHOLE})


def covariances_table(models: Sequence[FittedModel]) -> pa.Table:
    """A row of each model's matrix per coefficient. `position` is its place in the rows."""
    labels = coefficients_table(models).select([*_PARAMETER, "position"])
    matrices = [model.covariance for model in models if model.covariance is not None]
    ends = np.cumsum([0, *(len(matrix) for matrix in matrices for _ in matrix)], dtype=np.int32)
    entries = np.concatenate([matrix.ravel() for matrix in matrices])
    return labels.append_column("covariances", pa.ListArray.from_arrays(ends, entries))


def cv_scores_table(models: Iterable[FittedModel]) -> pa.Table:
    metrics = [metric for metric in _CV_METRICS if metric != "rmse"]
    rows = (
        {"model": model.name, "fold": number, "rows": round(errors.rows), "weight": errors.weight}
        | {metric: errors.mean(metric) for metric in metrics}
        for model in models
        for number, errors in zip(
            _numbered(model.fold_errors), model.fold_errors.values(), strict=True
        )
    )
    return table_of(
        rows, {"model": TEXT, "fold": pa.int64(), "rows": pa.int64(), **numbers(*metrics, "weight")}
    )


def selection_steps_table(comparison: ModelComparison) -> pa.Table:
    columns = {
        "model": TEXT,
        "step": WHOLE,
        **texts("trial", "metric"),
        "error": NUMBER,
        "chosen": FLAG,
    }
    return table_of(comparison.trials, columns)


def tariffs_table(tariff: Tariff) -> pa.Table:
    row = {"model": tariff.model, "format_version": FORMAT_VERSION, "tariff": tariff.to_json()}
    return table_of([row], {"model": TEXT, "format_version": WHOLE, "tariff": TEXT})


def _numbered(folds: Iterable[str]) -> list[int]:
    """Folds keep their numbers. Where they have names, they count from 1 in that order."""
    labels = list(folds)
    if all(label.isascii() and label.isdigit() and len(label) < 18 for label in labels):
        return list(map(int, labels))
    return list(range(1, len(labels) + 1))
