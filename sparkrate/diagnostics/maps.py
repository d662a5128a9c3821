"""Where the policies are, and what each selected model with a surface expects there."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.diagnostics.observed import smallest_form, weights_and_totals
from sparkrate.models.model import FittedModel, PredictiveModel
from sparkrate.models.selection import ModelComparison
from sparkrate.portfolio.fine_levels import MOST_FINE_BANDS
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import origin_of
from sparkrate.stats.block import Block, Floats, Integers
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.recoding import codes_of, fine_key
from sparkrate.stats.surface import Surface
from sparkrate.tabular import numbers, table_of, texts

MAPS = texts("model", "factor") | numbers(
    "latitude", "longitude", "exposure", "actual", "expected", "relativity"
)
SIDE = 64  # the grid has so many squares along each coordinate
_SQUARES = SIDE * SIDE


def map_tables(comparison: ModelComparison) -> dict[str, pa.Table]:
    """`maps` has a row for each square that has exposure. There is no table without a surface."""
    rows = [
        row
        for model in comparison.winners.values()
        for name in comparison.searches.resolution.recoding.surfaces
        if name in model.rates.terms["mean"]
        for row in _rows(comparison, model, name)
    ]
    return {"maps": table_of(rows, MAPS)} if rows else {}


def heights_of(surface: Surface, latitude: Floats, longitude: Floats) -> Floats:
    """A surface's value at any point of a map, even at 0, 0, where a policy has no place."""
    return np.exp(surface.design(latitude, longitude) @ surface.coefficients.ravel())


def relativities_of(rates: LinearModel, factor: Factor, heights: Floats) -> Floats:
    """The model's relativities at these values of a surface. With zones, those of their zones."""
    term, parameters = rates.terms["mean"][factor.name]
    if term.curves:
        return np.exp(parameters @ term.curves[0].columns(heights))
    return np.exp(parameters[codes_of(heights, factor.cuts or ())])


def _rows(comparison: ModelComparison, model: FittedModel, name: str) -> Iterator[dict[str, Any]]:
    whole, own = comparison.searches.portfolio, comparison.portfolios[model.candidate.target]
    factor, fitted = whole.factors[name], model.predictions
    location = whole.locations[origin_of(factor)]
    exposure = whole.cells.sum(partial(_exposure, axes=location.axes))
    actual, expected = smallest_form(own, fitted).sum(
        partial(_totals, axes=location.axes, model=fitted, mean_claim=own.mean_claim)
    )
    used = np.flatnonzero(exposure[:_SQUARES])
    middles = [
        low + (high - low) * (place + 0.5) / SIDE
        for (low, high), place in zip(location.span, np.divmod(used, SIDE), strict=True)
    ]
    surface = comparison.searches.resolution.recoding.surfaces[name].surface
    relativities = relativities_of(model.rates, factor, heights_of(surface, *middles))
    for figures in zip(
        *middles, exposure[used], actual[used], expected[used], relativities, strict=True
    ):
        yield dict(zip(MAPS, (model.name, origin_of(factor), *figures), strict=True))


def _squares(block: Block, axes: tuple[str, str]) -> Integers:
    """Rows without a place come after the last square."""
    row, column = (
        block.codes[fine_key(axis)].astype(np.intp) * SIDE // MOST_FINE_BANDS for axis in axes
    )
    return np.where(np.maximum(row, column) < SIDE, row * SIDE + column, _SQUARES)


def _exposure(block: Block, axes: tuple[str, str]) -> Floats:
    return block.tally("exposure", _squares(block, axes), _SQUARES + 1)


def _totals(
    block: Block, axes: tuple[str, str], model: PredictiveModel, mean_claim: float | None
) -> Floats:
    (weights, actual), squares = weights_and_totals(block, mean_claim), _squares(block, axes)
    both = (actual, weights * model.predict(block))
    return np.array([np.bincount(squares, own, _SQUARES + 1) for own in both], float)
