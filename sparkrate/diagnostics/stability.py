"""Tests whether each factor's relativities are the same in all years.

With the model's predictions as an offset, it compares an effect for each level and one for each
year with an effect for each pair. The drop in deviance needs only totals by level and year.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from sparkrate.diagnostics.by_year import Cells, YearTotals
from sparkrate.diagnostics.level_groups import level_groups
from sparkrate.portfolio.origins import origin_of
from sparkrate.price_warnings import as_change
from sparkrate.sources.arrays import Flags
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.families.dispersion import unit_deviance
from sparkrate.tabular import FLAG, TEXT, WHOLE, numbers, table_of, texts

STABILITY = {
    **texts("model", "factor"),
    **dict.fromkeys(("levels", "years", "df"), WHOLE),
    **numbers("deviance_change", "dispersion", "f", "p_value"),
    "flagged": FLAG,
    "worst_level": TEXT,
    "worst_year": WHOLE,
    **numbers("worst_change"),
}
RELATIVITIES_BY_YEAR = {
    **texts("model", "factor", "level"),
    **dict.fromkeys(("position", "year"), WHOLE),
    **numbers("claims", "relativity", "lower", "upper", "overall_relativity"),
}
FALSE_ALARMS = 0.01  # the chance of any flag in a fit whose factors are all stable
# On millions of policies a smaller change can be significant, and is still not worth a warning.
_NOTABLE_CHANGE = 0.03
_CLAIMS_A_YEAR = 15  # that a level needs on average, to stand alone
_LEAST_CLAIMS = 3  # that a level must expect in a year, for that year to count


def stability_tables(by_model: Sequence[YearTotals]) -> tuple[dict[str, pa.Table], list[str]]:
    """`stability` and `relativities_by_year`, and warnings."""
    tests, relativities = [], list[dict[str, Any]]()
    for totals in by_model:
        for name in totals.by_factor:
            subject = {"model": totals.model.name, "factor": origin_of(totals.factors[name])}
            comparison = _Comparison.of(totals, name)
            tests.append(subject | (comparison.test() if comparison else {}) | {"flagged": False})
            relativities += (subject | row for row in (comparison.rows() if comparison else ()))
    # Holm's method allows for the number of tests.
    tested = sorted((test for test in tests if "p_value" in test), key=lambda own: own["p_value"])
    for place, test in enumerate(tested):
        if test["p_value"] > FALSE_ALARMS / (len(tested) - place):
            break
        test["flagged"] = True
    tables = {
        "stability": table_of(tests, STABILITY),
        "relativities_by_year": table_of(relativities, RELATIVITIES_BY_YEAR),
    }
    notable = (
        own for own in tested if own["flagged"] and abs(own["worst_change"]) >= _NOTABLE_CHANGE
    )
    return tables if tests else {}, list(map(_warning, notable))


def _warning(test: dict[str, Any]) -> str:
    chance = "p < 0.0001" if test["p_value"] < 0.0001 else f"p = {test['p_value']:.4f}"
    return (
        f"{test['model']}: the relativities of {test['factor']} differ between the years ({chance})"
        f'. For "{test["worst_level"]}", {test["worst_year"]} is {as_change(test["worst_change"])} '
        "than all years together give. See relativities_by_year, and look for a change in the "
        "data or the product; policies.where can leave earlier years out."
    ).replace("as high than", "as high as")


@dataclass(frozen=True)
class _Comparison:
    """One factor's groups of levels by year. Arrays have the shape (groups, years)."""

    totals: YearTotals
    labels: list[str]
    relativities: Floats  # the model's, by group
    cells: Cells  # empty where too few claims are expected
    of_level: Floats  # of shape (groups, 1)
    of_year: Floats  # of shape (1, years)
    df: int
    dispersion: float
    dispersion_df: float

    @staticmethod
    def of(totals: YearTotals, name: str) -> _Comparison | None:
        """None where the claims are too few for a test."""
        by_level, relativities = totals.by_factor[name], _relativities(totals, name)
        claims, expected = by_level.claims.sum(axis=1), by_level.expected.sum(axis=1)
        least = _CLAIMS_A_YEAR * len(totals.years)
        groups = level_groups(totals.factors[name], claims, relativities, least)
        table = np.array(by_level)
        table = np.stack([table[:, codes].sum(axis=1) for codes in groups.values()], axis=1)
        cells = Cells(*table * _has_enough(Cells(*table), totals.book))
        if (df := _degrees_of_freedom(cells.expected > 0)) < 1:
            return None
        of_level, of_year = _two_way_fit(cells, totals.power)
        dispersion, dispersion_df = dispersion_of(cells, of_level * of_year, totals)
        if not dispersion > 0:
            return None
        means = [
            np.average(
                relativities[codes],
                weights=expected[codes] / relativities[codes] ** (2 - totals.power) + 1e-300,
            )
            for codes in groups.values()
        ]
        return _Comparison(
            totals,
            list(groups),
            np.array(means),
            cells,
            of_level,
            of_year,
            df,
            dispersion,
            dispersion_df,
        )

    def test(self) -> dict[str, Any]:
        counts, fitted = self.cells.expected > 0, self.of_level * self.of_year
        deviance = np.zeros(fitted.shape)
        ratio, power = self.cells.ratio, self.totals.power
        deviance[counts] = self.cells.expected[counts] * deviance_of(
            ratio[counts], fitted[counts], power
        )
        # A deviance on few claims is too large on average, by this share.
        excess = np.mean(self._variances()[counts]) / 6
        f = deviance.sum() / (self.df * self.dispersion * (1 + excess))
        level, year = np.unravel_index(deviance.argmax(), deviance.shape)
        return {
            "levels": int(counts.any(axis=1).sum()),
            "years": int(counts.any(axis=0).sum()),
            "df": self.df,
            "deviance_change": float(deviance.sum()),
            "dispersion": self.dispersion,
            "f": float(f),
            "p_value": float(special.fdtrc(self.df, self.dispersion_df, f)),
            "worst_level": self.labels[level],
            "worst_year": self.totals.years[year],
            "worst_change": float(ratio[level, year] / fitted[level, year] - 1),
        }

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each year's own level of claims is taken out. The 95% interval is a gamma's."""
        variances, ratios = self._variances(), self.cells.ratio
        for level, year in zip(*np.nonzero(self.cells.expected > 0), strict=True):
            own = ratios[level, year] / (self.of_level[level, 0] * self.of_year[0, year])
            variance, overall = variances[level, year], self.relativities[level]
            if self.totals.power == 2:
                ends = own / (variance * special.gammaincinv(1 / variance, [0.975, 0.025]))
            else:
                shapes = own / variance + np.array([1e-9, 1])
                ends = variance * special.gammaincinv(shapes, [0.025, 0.975])
            scale = overall * self.of_level[level, 0]
            yield {
                "level": self.labels[level],
                "position": level,
                "year": self.totals.years[year],
                "claims": self.cells.claims[level, year],
                "relativity": scale * own,
                "lower": scale * ends[0],
                "upper": scale * ends[1],
                "overall_relativity": overall,
            }

    def _variances(self) -> Floats:
        """Of each cell's ratio over its fitted one."""
        information = self.cells.expected * (self.of_level * self.of_year) ** (
            2 - self.totals.power
        )
        return self.dispersion / np.where(information > 0, information, np.nan)


def deviance_of(ratio: Floats, fitted: Floats, power: float) -> Floats:
    return np.maximum(unit_deviance(ratio, fitted, power), 0)


def dispersion_of(cells: Cells, fitted: Floats, totals: YearTotals) -> tuple[float, float]:
    """The mean of the levels' own dispersions, and its degrees of freedom.

    Each level adds as much to the test, however small it is, and levels with many claims per policy
    are the more overdispersed. Where each cell is one row, counts are taken to be Poisson.
    """
    squares, size = (own.sum(axis=1) for own in cells.spread(fitted, totals.power))
    rows = np.divide(
        cells.expected**2,
        cells.expected_squared,
        np.ones(fitted.shape),
        where=cells.expected_squared > 0,
    )
    df = (rows - 1).sum(axis=1)
    if not (counts := df > 1e-6).any():
        return (1.0 if totals.power == 1 else np.nan), 1e9
    weights = np.minimum(df[counts], _CLAIMS_A_YEAR) / np.minimum(df[counts], _CLAIMS_A_YEAR).sum()
    dispersion = float(weights @ (squares[counts] / size[counts])) / totals.unfitted_share
    if dispersion < 1e-9:  # the rows are all alike, which leaves only rounding errors
        return (1.0 if totals.power == 1 else np.nan), 1e9
    return dispersion, float(1 / (weights**2 / df[counts]).sum())


def _relativities(totals: YearTotals, name: str) -> Floats:
    """Of each level, with the other factors at their base."""
    factor = totals.factors[name]
    codes = {own: np.full(len(factor), totals.factors[own].base) for own in totals.rates.factors}
    codes[name] = np.arange(len(factor))
    means = totals.rates.mean(Block(codes, {"exposure": np.ones(len(factor))}))
    return np.fmax(means / means[factor.base], 1e-300)


def _has_enough(cells: Cells, book: Cells) -> Flags:
    """It goes by the claims of whole levels and years, which say nothing about stability."""
    claims_per_expected = book.claims / book.expected
    shares = cells.expected * claims_per_expected
    shares /= np.fmax(shares.sum(axis=1, keepdims=True), 1e-300)
    counts = shares * cells.claims.sum(axis=1, keepdims=True) >= _LEAST_CLAIMS
    claims = cells.claims * counts
    return np.asarray(counts & claims.any(axis=1, keepdims=True) & claims.any(axis=0))


def _degrees_of_freedom(counts: Flags) -> int:
    """Levels may come and go over the years, so the table need not be full."""
    level, year = np.nonzero(counts)
    design = np.hstack([np.eye(counts.shape[0])[level], np.eye(counts.shape[1])[year]])
    return len(level) - int(np.linalg.matrix_rank(design)) if len(level) else 0


def _two_way_fit(cells: Cells, power: float) -> tuple[Floats, Floats]:
    """The effects of the levels, whose mean is 1, and of the years. Each is fitted in turn."""

    def given(other: Floats, axis: int) -> Floats:
        actual = (cells.actual * other ** (1 - power)).sum(axis, keepdims=True)
        expected = (cells.expected * other ** (2 - power)).sum(axis, keepdims=True)
        return np.divide(actual, expected, np.ones(actual.shape), where=expected > 0)

    of_level = np.ones((len(cells.actual), 1))
    for _ in range(500):
        of_year = given(of_level, 0)
        before, of_level = of_level, given(of_year, 1)
        if np.abs(of_level / before - 1).max() < 1e-10:
            break
    mean = (cells.expected * of_level).sum() / cells.expected.sum()
    return of_level / mean, of_year * mean
