"""Holds the tariff against each challenger, on predictions that both made out of fold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.diagnostics.observed import weights_and_totals
from sparkrate.diagnostics.segments import SEGMENT, Segments
from sparkrate.models.model import FittedModel, PredictiveModel
from sparkrate.models.selection import ModelComparison
from sparkrate.portfolio.origins import by_origin
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import CHUNK_ROWS, Block, Floats, add
from sparkrate.stats.families.dispersion import unit_deviance
from sparkrate.stats.folds import Fold, held_out_rows
from sparkrate.tabular import TEXT, WHOLE, numbers, table_of, texts

_DEVIANCES = ("flat_deviance", "tariff_deviance", "challenger_deviance")
CHALLENGERS = {
    **texts("model", "section", "claim_type", "tariff_model"),
    **numbers(*_DEVIANCES, "share_of_gain", "share_std_error"),
    **dict.fromkeys(("rows", "sampled_rows"), pa.int64()),
    "rounds": WHOLE,
}
CHALLENGER_SEGMENTS = {"model": TEXT, "position": WHOLE, **SEGMENT}
# A gain over the flat rate of fewer standard errors is taken for none.
CLEAR_GAIN = 3.0
SUMMARY_SEGMENTS = 5
_ROUNDING = 1e-10  # of a row's deviance


@dataclass(frozen=True)
class Challenges:
    """The tables `challengers` and `challenger_segments`, and the same in short for the summary."""

    tables: dict[str, pa.Table]
    summary: list[dict[str, Any]]
    warnings: list[str]


def challenges_of(spec: Spec, comparison: ModelComparison) -> Challenges:
    summary, segments, warnings = [], [], []
    for name, model in comparison.models.items():
        if not (model.candidate.is_challenger and model.converged):
            continue
        target = model.candidate.target
        tariff = comparison.winners[target]
        if reason := _why_not_comparable(tariff):
            warnings.append(f"{name}: is not held against the tariff, since {reason}.")
            continue
        power = comparison.fits[name].metric_options.power if target.section != "frequency" else 1
        figures, found = _compared(spec, comparison.fits[name].portfolio, tariff, model, power)
        summary.append(
            {"model": name, "target": str(target), **target._asdict(), "tariff_model": tariff.name}
            | figures
            | {key: int(rows) for key, rows in model.parameters.items()}
            | {"rounds": model.iterations, "segments": found[:SUMMARY_SEGMENTS]}
        )
        segments += [{"model": name, "position": n, **row} for n, row in enumerate(found)]
    tables = {
        "challengers": table_of(summary, CHALLENGERS),
        "challenger_segments": table_of(segments, CHALLENGER_SEGMENTS),
    }
    return Challenges(tables, summary, warnings)


def _why_not_comparable(tariff: FittedModel) -> str | None:
    if not tariff.fold_models:
        return "there are no folds"
    if not tariff.candidate.distribution.predicts_mean:
        return f"{tariff.name} predicts no mean"
    if tariff.cv_error("deviance") in (None, np.inf):
        return f"{tariff.name} has no finite deviance out of fold"
    return None


def _compared(
    spec: Spec, portfolio: Portfolio, tariff: FittedModel, challenger: FittedModel, power: float
) -> tuple[dict[str, float | None], list[dict[str, Any]]]:
    factors = [own for name, own in by_origin(portfolio.factors.values()).items() if name != COHORT]
    exposure = {own.name: portfolio.experience[own.name].without(None)[0] for own in factors}
    segments = Segments.of(factors, exposure)
    by_fold = {}
    for number, trees in challenger.fold_models.items():
        fold = Fold(number, bool(spec.validation and spec.validation.time))
        weight, claims = portfolio.by_fold.without(fold)
        flat = float(claims[0] / weight[0]) * (portfolio.mean_claim or 1.0)
        by_fold[fold] = _Rivals(flat, tariff.fold_models[number], trees)
    of_block = partial(
        _totals, by_fold=by_fold, segments=segments, power=power, unit=portfolio.mean_claim
    )
    of_folds, products, (squared_misses, variance), tables = portfolio.blocks.sum(of_block)
    deviances = sum(of_folds.values())

    # The rows' gains over the flat rate: the tariff's, and the challenger's.
    gains = deviances[0] - deviances[1:]
    rows, weight = (
        sum(getattr(errors, key) for errors in challenger.fold_errors.values())
        for key in ("rows", "weight")
    )
    figures = dict(zip(_DEVIANCES, (deviances / weight).tolist(), strict=True))
    noise = np.sqrt(max(products[1, 1] - gains[1] ** 2 / rows, 0))
    if gains[1] <= max(CLEAR_GAIN * noise, _ROUNDING * rows):
        return {**figures, "share_of_gain": None, "share_std_error": None}, []
    share = float(gains[0] / gains[1])
    contrast = np.array([1, -share])  # the delta method, for a ratio of two sums
    # Rows measure the noise well, but only the folds show that each fit has its own luck.
    spread = np.array([contrast @ (own[0] - own[1:]) for own in of_folds.values()])
    across_folds = spread @ spread * len(spread) / max(len(spread) - 1, 1)
    error = float(np.sqrt(max(contrast @ products @ contrast, across_folds)) / gains[1])
    found = segments.better_known(tables, squared_misses / variance)
    return {**figures, "share_of_gain": share, "share_std_error": error}, found


@dataclass(frozen=True)
class _Rivals:
    """What was fitted without one fold."""

    flat: float
    tariff: PredictiveModel
    challenger: PredictiveModel

    def predict(self, rows: Block) -> Floats:
        flat = np.full(len(rows), self.flat)
        return np.array([flat, self.tariff.predict(rows), self.challenger.predict(rows)])


def _totals(
    block: Block,
    by_fold: Mapping[Fold, _Rivals],
    segments: Segments,
    power: float,
    unit: float | None,
) -> list[Any]:
    """Sums over the held-out rows, which can be added for all blocks.

    They are the three rivals' deviances by fold; the products of the two gains over the flat
    rate; the tariff's squared misses and its variance function; and the segments' tables.
    """

    def of_fold(chunk: Block, fold: Fold) -> list[Any]:
        rows = held_out_rows(chunk, fold)
        rows = rows.take(np.flatnonzero(rows.values["exposure"] > 0))
        weight, actual = weights_and_totals(rows, unit)
        means = by_fold[fold].predict(rows) if len(rows) else np.empty((3, 0))
        deviances = weight * unit_deviance(actual / weight, means, power)
        gains = deviances[0] - deviances[1:]
        expected, variance = weight * means[1:], weight * means[1] ** power
        squared = (actual - expected[0]) ** 2
        tables = segments.tabulate(rows, np.array([weight, actual, *expected, variance, squared]))
        misses = [squared.sum(), variance.sum()]
        return [{fold: deviances.sum(axis=1)}, gains @ gains.T, misses, tables]

    # Large enough that each fold's part of a chunk outweighs the calls for every pair of factors.
    chunks = list(block.chunks(4 * CHUNK_ROWS)) or [block]
    return reduce(add, (of_fold(chunk, fold) for chunk in chunks for fold in by_fold))
