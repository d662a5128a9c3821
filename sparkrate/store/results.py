"""The small tables of a fit, built on the driver."""

from collections.abc import Iterable, Mapping, Sequence
from math import exp
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.engine.model import FittedModel
from sparkrate.engine.selection import Contest
from sparkrate.rating.tariff import Tariff
from sparkrate.version import FORMAT_VERSION

_TEXT, _NUMBER = pa.string(), pa.float64()
_STATISTICS = ("log_likelihood", "deviance", "null_deviance", "aic", "bic", "dispersion")
_METRICS = ("mse", "deviance", "rmse")
_PARAMETER = dict.fromkeys(("model", "part", "term", "level"), _TEXT)


def models_table(contest: Contest) -> pa.Table:
    columns = {
        "model": _TEXT,
        "family": _TEXT,
        "selected": pa.bool_(),
        "converged": pa.bool_(),
        **{f"cv_{metric}": _NUMBER for metric in _METRICS},
        **dict.fromkeys(_STATISTICS, _NUMBER),
        "parameters": pa.map_(_TEXT, _NUMBER),
        "free_parameters": pa.int32(),
        "iterations": pa.int32(),
    }
    rows = (
        {
            "model": model.name,
            "family": model.candidate.family,
            "selected": model is contest.selected,
            "converged": model.converged,
            **{f"cv_{metric}": model.cv_error(metric) for metric in _METRICS},
            **model.statistics,
            "parameters": list(model.parameters.items()),
            "free_parameters": model.free_parameters,
            "iterations": model.iterations,
        }
        for model in contest.models.values()
    )
    return _table(rows, columns)


def coefficients_table(models: Iterable[FittedModel]) -> pa.Table:
    numbers = dict.fromkeys(("estimate", "std_error", "relativity", "exposure"), _NUMBER)
    rows = (
        {"model": model.name, **vars(each), "relativity": exp(each.estimate), "position": position}
        for model in models
        for position, each in enumerate(model.coefficients)
    )
    return _table(rows, {**_PARAMETER, **numbers, "position": pa.int32()})


def covariances_table(models: Sequence[FittedModel]) -> pa.Table:
    """A row of each model's matrix per coefficient. `position` is its place in the rows."""
    labels = coefficients_table(models).select([*_PARAMETER, "position"])
    matrices = [model.covariance for model in models]
    ends = np.cumsum([0, *(len(matrix) for matrix in matrices for _ in matrix)], dtype=np.int32)
    entries = np.concatenate([matrix.ravel() for matrix in matrices])
    return labels.append_column("covariances", pa.ListArray.from_arrays(ends, entries))


def cv_scores_table(models: Iterable[FittedModel]) -> pa.Table:
    columns = {"model": _TEXT, "fold": pa.int64(), "rows": pa.int64()}
    rows = (
        {
            "model": model.name,
            "fold": number,
            "rows": round(errors.rows),
            "mse": errors.squared / errors.rows,
            "deviance": errors.deviance / errors.rows,
        }
        for model in models
        for number, errors in zip(
            _numbered(model.fold_errors), model.fold_errors.values(), strict=True
        )
    )
    return _table(rows, {**columns, "mse": _NUMBER, "deviance": _NUMBER})


def bonus_malus_table(scale: Mapping[str, Any] | None) -> pa.Table:
    names = ("share", "relativity", "share_without_rating", "relativity_without_rating")
    alphas = ("alpha", "alpha_without_rating")
    scale = scale or {"levels": []}
    rows = (level | {name: scale[name] for name in alphas} for level in scale["levels"])
    return _table(rows, {"level": pa.int32(), **dict.fromkeys((*names, *alphas), _NUMBER)})


def tariffs_table(tariff: Tariff) -> pa.Table:
    row = {"model": tariff.model, "format_version": FORMAT_VERSION, "tariff": tariff.to_json()}
    return _table([row], {"model": _TEXT, "format_version": pa.int32(), "tariff": _TEXT})


def _numbered(folds: Iterable[str]) -> list[int]:
    """Folds keep their numbers. Where they have names, they count from 1 in that order."""
    labels = list(folds)
    if all(label.isascii() and label.isdigit() and len(label) < 18 for label in labels):
        return list(map(int, labels))
    return list(range(1, len(labels) + 1))


def _table(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, pa.DataType]) -> pa.Table:
    return pa.Table.from_pylist(list(rows), pa.schema(columns))
