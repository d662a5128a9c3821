"""Residuals, leverage and Cook's distance, by the cells of a model's own factors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.diagnostics.observed import weights_and_totals
from sparkrate.models.model import FittedModel
from sparkrate.naming import column_names
from sparkrate.portfolio.hashing import mix
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.compress import sum_by_cell
from sparkrate.stats.families import Amounts, Counts
from sparkrate.stats.families.dispersion import unit_deviance
from sparkrate.stats.linear_model import LinearModel

# Past this many cells, the table has a fair sample of them: those with the lowest hashes.
MOST_CELLS = 100_000
COLUMNS = (
    *("exposure", "observed", "fitted", "deviance_residual", "pearson_residual"),
    *("leverage", "cooks_distance"),
)


def residuals_table(model: FittedModel, portfolio: Portfolio) -> pa.Table:
    """A row for each cell. Residuals are in the model's standard deviations, with dispersion."""
    rates, family = model.rates, model.rates.family
    blocks = portfolio.rows() if family.needs_rows else portfolio.cells
    cells = blocks.reduce(
        partial(_sums, rates=rates, mean_claim=portfolio.mean_claim, scale=_scale(model)),
        lambda *both: _fewest(sum_by_cell(Block.concatenate(both))),
    )
    cells = cells.take(np.flatnonzero(cells.values["exposure"] > 0))
    weight, actual, expected, variance = (
        cells.values[k] for k in ("exposure", "actual", "expected", "variance")
    )
    observed, fitted = actual / weight, expected / weight
    with np.errstate(all="ignore"):
        power = family.deviance_power
        deviance = np.where(
            (observed > 0) | (power < 2), unit_deviance(observed, fitted, power), np.nan
        )
        pearson = (actual - expected) / np.sqrt(variance)
        scaled = np.maximum(deviance, 0) * weight**2 * fitted**power / variance
        slope = expected * family.link.log_mean_slope(fitted)
        leverage = np.clip(slope**2 / variance * _variance_of_predictor(model, cells), 0, 1)
        size = model.statistics["edf"] or 1.0
        if family.has_dispersion:  # Cook's distance counts only the coefficients
            size -= 1
        cook = np.where(
            leverage < 1 - 1e-9, pearson**2 * leverage / (size * (1 - leverage) ** 2), np.nan
        )
    columns = (
        weight,
        observed,
        fitted,
        np.sign(pearson) * np.sqrt(scaled),
        pearson,
        leverage,
        cook,
    )
    names = dict(
        zip(portfolio.factors, column_names(portfolio.factors, ("model", *COLUMNS)), strict=True)
    )
    levels = {
        names[n]: pa.array(portfolio.factors[n].levels).take(code)
        for n, code in cells.codes.items()
    }
    figures = {
        name: pa.array(column, from_pandas=True)
        for name, column in zip(COLUMNS, columns, strict=True)
    }
    return pa.table(
        {"model": pa.array([model.name] * len(cells), pa.string()), **levels, **figures}
    )


def _scale(model: FittedModel) -> float:
    """The ratio of the variance that the standard errors assume to the family's own variance."""
    dispersion = model.statistics["dispersion"] or np.nan
    if model.rates.family.has_dispersion:
        return float(dispersion / np.exp(model.rates.intercepts["dispersion"]))
    return dispersion if model.rates.family.scales_standard_errors else 1.0


def _sums(block: Block, rates: LinearModel, mean_claim: float | None, scale: float) -> Block:
    block = _rows_that_may_stay(block, rates.factors)
    family, parts, size = rates.family, rates.parts(block), block.values["exposure"]
    (weight, actual), fitted = weights_and_totals(block, mean_claim), rates.predict(block)
    variance: Any = weight * fitted
    if isinstance(family, Amounts):
        own = family.variance(parts, size)
        variance = weight * size * (np.nan if own is None else own)
    elif isinstance(family, Counts) and (extra := family.overdispersion(parts, size)) is not None:
        variance *= 1 + extra * fitted * size
    values = {
        "exposure": weight,
        "actual": actual,
        "expected": weight * fitted,
        "variance": variance * scale,
    }
    return _fewest(sum_by_cell(Block({name: block.codes[name] for name in rates.factors}, values)))


def _fewest(cells: Block) -> Block:
    if len(cells) <= MOST_CELLS:
        return cells
    hashes = _hashes(cells, list(cells.codes))
    return cells.take(np.sort(np.argpartition(hashes, MOST_CELLS)[:MOST_CELLS]))


def _rows_that_may_stay(block: Block, factors: list[str]) -> Block:
    """Where cells are many, most rows have too high a hash to be worth predicting and summing."""
    if len(block) <= 2 * MOST_CELLS:
        return block
    hashes = _hashes(block, factors)
    rows = np.flatnonzero(hashes < np.uint64(2**64 * 1.2 * MOST_CELLS / len(block)))
    distinct = np.count_nonzero(np.diff(np.sort(hashes[rows]))) + 1
    return block.take(rows) if distinct > MOST_CELLS else block


def _hashes(block: Block, factors: list[str]) -> np.ndarray:
    hashes = np.zeros(len(block), np.uint64)
    for name in factors:
        hashes *= np.uint64(1_000_003)
        np.add(hashes, block.codes[name], out=hashes, dtype=np.uint64, casting="unsafe")
    return mix(hashes)


def _variance_of_predictor(model: FittedModel, cells: Block) -> Floats:
    covariance = model.rates_covariance["mean"]
    predictor, found = model.rates.predictors["mean"][0], [np.empty(0)]
    for chunk in cells.chunks(max(1, 2**22 // predictor.size)):
        x = predictor.matrix(chunk)[:, : len(covariance)]
        found.append(x.multiply(x @ covariance).sum(axis=1))
    return np.concatenate(found)
