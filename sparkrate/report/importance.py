"""How far each column of the policies moves the price, by the tariff's own arithmetic.

Sample policies are priced at every value of one column, with their other columns unchanged. All
factors that read the column change together, so a column counts once, with its interactions.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from sparkrate.report.columns import Column, columns_of
from sparkrate.report.report_data import ReportData
from sparkrate.stats.block import Block, Floats, Integers
from sparkrate.tariff.tariff import Tariff

# The share of the exposure that is left out at either end of a column's range of prices.
_ENDS = 0.01
SAFEST, RISKIEST = "safest places", "riskiest places"
_POLICIES = 256
_MOST_VALUES = 600


@dataclass(frozen=True)
class Importance:
    """One column's effect. All changes are shares of the average price."""

    name: str
    typical: float  # the mean distance from the average, by exposure
    lowest: tuple[str, float]  # a level, and its change
    highest: tuple[str, float]

    @property
    def is_mixed(self) -> bool:
        """Whether it raises some policies' prices and lowers others', with little net effect."""
        return self.highest[1] - self.lowest[1] < self.typical / 2


def priced_figure(tariff: Tariff) -> str:
    """The column of `scores` that stands for the price."""
    if tariff.pricing:
        return "premium"
    return "frequency" if tariff.models_of("frequency") else "severity"


def importances(report_data: ReportData) -> list[Importance]:
    """The columns that move the price, with the one that moves it most first."""
    tariff = report_data.fit.tariff
    columns = columns_of(tariff.factors, report_data)
    random, policies = np.random.default_rng(0), dict[str, Integers]()
    for column in columns:
        places = random.permutation(column.drawn(_POLICIES))
        policies |= {name: codes[places] for name, codes in column.codes.items()}
    found = [_importance(column, policies, tariff) for column in columns]
    return sorted((own for own in found if own.typical > 1e-9), key=lambda own: -own.typical)


def _importance(column: Column, policies: Mapping[str, Integers], tariff: Tariff) -> Importance:
    places, shares = np.flatnonzero(column.shares), column.shares[column.shares > 0]
    if len(places) > _MOST_VALUES:
        places, counts = np.unique(column.drawn(_MOST_VALUES), return_counts=True)
        shares = counts / _MOST_VALUES
    codes = {factor: np.tile(own, len(places)) for factor, own in policies.items()}
    codes |= {factor: own[places].repeat(_POLICIES) for factor, own in column.codes.items()}
    prices = _prices(tariff, codes).reshape(len(places), _POLICIES)
    averages = shares @ prices
    mean = averages.mean() or np.nan
    changes = prices.mean(axis=1) / mean - 1
    order = np.argsort(changes, kind="stable")

    def end(ranked: Integers, on_map: str) -> tuple[str, float]:
        first = ranked[np.searchsorted(shares[ranked].cumsum(), _ENDS)]
        return on_map if column.is_map else column.label(places[first]), float(changes[first])

    typical = (shares @ np.abs(prices - averages)).mean() / mean
    return Importance(column.name, float(typical), end(order, SAFEST), end(order[::-1], RISKIEST))


def _prices(tariff: Tariff, codes: dict[str, Integers]) -> Floats:
    rows = len(next(iter(codes.values())))
    block = Block(codes, {"exposure": np.ones(rows)})
    deductibles = tariff.deductible_by_type | {
        kind: np.full(rows, tariff.claim_sizes[kind].lowest if kind in tariff.claim_sizes else 0.0)
        for kind in tariff.deductible_columns
    }
    with np.errstate(all="ignore"):
        figures = tariff.figures(cache(lambda model: model.mean(block)), deductibles)
    return np.nan_to_num(figures.get(priced_figure(tariff), np.zeros(rows)), posinf=0.0)
