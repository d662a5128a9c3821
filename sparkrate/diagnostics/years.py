"""All that a fit checks across its years: whether the last is immature, and the factors stable."""

from __future__ import annotations

import pyarrow as pa

from sparkrate.diagnostics.by_year import year_totals
from sparkrate.diagnostics.immaturity import immature_year_warnings
from sparkrate.diagnostics.stability import stability_tables
from sparkrate.models.selection import ModelComparison
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.row_years import YearColumn
from sparkrate.sources.source import name_key
from sparkrate.spec.premium import COHORT


def has_years(inputs: Inputs) -> bool:
    """Whether the portfolio's rows were read with their year."""
    spec = inputs.spec
    return bool(
        spec.premium.year or spec.premium.cohort or (spec.adequacy and YearColumn.of(inputs))
    )


def compare_years(
    inputs: Inputs, comparison: ModelComparison
) -> tuple[dict[str, pa.Table], list[str]]:
    """Tables and warnings for the selected models. Stability is one of the tests of adequacy."""
    spec, column = inputs.spec, YearColumn.of(inputs)
    names = {name_key(own) for own in ("year", spec.premium.year, spec.year_column) if own}
    if column and not column.is_start:
        names.add(name_key(column.column.name))
    of_year = {COHORT} | {name for name in spec.factors if name_key(spec.column_of(name)) in names}
    found = (
        year_totals(model, comparison.portfolios[target], of_year, by_factor=spec.adequacy)
        for target, model in comparison.winners.items()
        if model.rates.family.predicts_mean
    )
    by_model = [totals for totals in found if totals is not None]
    tables, warnings = stability_tables(by_model)
    for totals in by_model:
        warnings += immature_year_warnings(totals, spec.premium.development)
    return tables, warnings
