"""The prediction intervals of a fit, by both methods, and their coverage."""

from __future__ import annotations

from math import prod

import numpy as np
import pyarrow as pa

from sparkrate.api.run_summary import finite_rows
from sparkrate.errors import InputError
from sparkrate.models.selection import ModelComparison
from sparkrate.naming import column_names
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import origin_of
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.pricing.assembly import listed_factors
from sparkrate.pricing.classes.ranking import ALL_COMBINATIONS
from sparkrate.pricing.prediction.compound import calibrated_intervals, predicted_cells
from sparkrate.pricing.prediction.coverage import ALL_CELLS, coverage_table
from sparkrate.pricing.prediction.regions import (
    INTERVAL_COLUMNS,
    REGION_COLUMNS,
    Predictions,
    check_size,
    power_normal_predictions,
)
from sparkrate.pricing.premium.routes import components_by_fold
from sparkrate.spec.model import Spec
from sparkrate.spec.prediction import Prediction
from sparkrate.stats.block import Block
from sparkrate.stats.compress import sum_by_cell
from sparkrate.tariff.tariff import Tariff


def check_prediction(spec: Spec, portfolio: Portfolio) -> None:
    """Before anything is fitted, and so without the factors that a search will make."""
    if spec.prediction is None:
        return
    factors = listed_factors(portfolio)
    rules = _with_ordinal_names(spec, factors)
    _check_cells(portfolio, factors)
    if "power_normal" in rules.methods:
        check_size(len(_cells(portfolio, factors)), factors, rules)


def _check_cells(portfolio: Portfolio, factors: list[Factor]) -> None:
    if min(prod(map(len, factors)), portfolio.entries) > ALL_COMBINATIONS:
        raise InputError(
            f"prediction: the factors make more than {ALL_COMBINATIONS:,} rating cells, which is "
            "the limit. Use fewer factors or levels."
        )


def _with_ordinal_names(spec: Spec, factors: list[Factor]) -> Prediction:
    """`ordinal` with the names of these factors, and without the automatic ones that are absent."""
    rules, names = spec.prediction, {origin_of(own): own.name for own in factors}
    assert rules is not None
    if rules.ordinal is None:
        return rules
    kept = (name for name in rules.ordinal if name in names or not spec.is_automatic(name))
    return rules.model_copy(update={"ordinal": [names.get(name, name) for name in kept]})


def _within_limits(
    rules: Prediction, portfolio: Portfolio, factors: list[Factor]
) -> tuple[list[str], list[str]]:
    """The methods that can take the factors which a search has made, and a warning for the rest.

    Nobody could have known their levels beforehand, so too many are no reason to lose the fit.
    """
    methods: list[str] = []
    try:
        _check_cells(portfolio, factors)
        methods = [method for method in rules.methods if method != "power_normal"]
        if "power_normal" in rules.methods:
            check_size(len(_cells(portfolio, factors)), factors, rules)
    except InputError as error:
        lost = " and ".join(method for method in rules.methods if method not in methods)
        return methods, [
            f"{error} The search chose these levels, so the fit went on without {lost}."
        ]
    return list(rules.methods), []


def predict(
    spec: Spec, portfolio: Portfolio, comparison: ModelComparison, tariff: Tariff
) -> Predictions:
    factors = listed_factors(portfolio, tariff)
    rules = _with_ordinal_names(spec, factors)
    methods, warnings = list[str](rules.methods), list[str]()
    if comparison.searches.found:
        methods, warnings = _within_limits(rules, portfolio, factors)
    found, intervals = Predictions({}, warnings, {"level": rules.level}), []
    if "power_normal" in methods:
        cells = _with_any_cover(_cells(portfolio, factors), tariff)
        table = pa.table(_labels(cells, factors, [*cells.values, "rows"]) | cells.values)
        found = power_normal_predictions(
            table, factors, rules, spec.engine.mode, portfolio.blocks.workspace
        )
        intervals.append(found.tables["prediction_intervals"])
    sizes = tariff.models_of("severity")
    if (
        "compound" in methods
        and tariff.pricing
        and sizes
        and all(size.family.predicts_mean for size in sizes)
    ):
        by_fold = components_by_fold(
            [comparison.models[component.model] for component in tariff.components]
        )
        cells = predicted_cells(portfolio, tariff, by_fold, [factor.name for factor in factors])
        cells = _with_any_cover(cells, tariff)
        exposure, (lower, upper) = (
            cells.values["exposure"],
            calibrated_intervals(cells, rules.level),
        )
        case = [pa.repeat("compound", len(cells)), np.full(len(cells), bool(by_fold)), exposure]
        figures = zip(
            INTERVAL_COLUMNS, [*case, lower, upper, cells.values["cost"] / exposure], strict=True
        )
        intervals.append(
            pa.table(_labels(cells, factors, [*INTERVAL_COLUMNS, *REGION_COLUMNS]) | dict(figures))
        )
    elif "compound" in methods:
        found.warnings.append(
            "prediction: compound needs a premium from frequency and a mean severity, and gives no "
            "intervals. Add those models, or set premium.route to frequency_severity."
        )
    if intervals:
        found.tables["prediction_intervals"] = whole = pa.concat_tables(intervals)
        found.tables["prediction_coverage"] = coverage = coverage_table(whole)
        found.summary["coverage"] = [
            row for row in finite_rows(coverage) if row["size"] == ALL_CELLS
        ]
    return found


def _cells(portfolio: Portfolio, factors: list[Factor]) -> Block:
    def of_block(block: Block) -> Block:
        totals = {name: block.values[name] for name in ("exposure", "claim_count", "claim_amount")}
        return sum_by_cell(
            Block({factor.name: block.codes[factor.name] for factor in factors}, totals)
        )

    return portfolio.cells.reduce(of_block, lambda *both: sum_by_cell(Block.concatenate(both)))


def _with_any_cover(cells: Block, tariff: Tariff) -> Block:
    """A cell that holds no cover is sure to cost nothing, and would flatter the coverage."""
    if any(own.target.claim_type not in tariff.covers for own in tariff.components):
        return cells
    holds = [cells.codes[cover] > 0 for cover in tariff.covers.values()]
    return cells.take(np.flatnonzero(np.logical_or.reduce(holds)))


def _labels(cells: Block, factors: list[Factor], reserved: list[str]) -> dict[str, pa.Array]:
    names = column_names((factor.name for factor in factors), reserved)
    return {
        n: pa.array(f.levels, pa.string()).take(cells.codes[f.name])
        for n, f in zip(names, factors, strict=True)
    }
