"""Scores a whole source, and totals what the reconciliation and the drift need."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.compute.dataset import Dataset, Workspace
from sparkrate.compute.large_table import LargeTable
from sparkrate.naming import column_names
from sparkrate.portfolio.lookups import Lookup
from sparkrate.portfolio.policies import Exposure
from sparkrate.portfolio.reconciliation import Figures, Reconciliation
from sparkrate.portfolio.rounded_ids import RoundedIds
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.portfolio.selection import EVERY_ROW, Selection
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.stats.block import Floats
from sparkrate.tariff.doubtful_prices import DoubtfulPrices
from sparkrate.tariff.drift import MEANS, Mix
from sparkrate.tariff.effects import Groups
from sparkrate.tariff.premium import CURRENT
from sparkrate.tariff.scale import SCALE_COLUMNS
from sparkrate.tariff.scorer import Scorer, UnseenLevels, as_columns, score_type, with_experience
from sparkrate.tariff.tariff import Tariff

LEVEL = "level in the scale"
# Reserved whatever the tariff has, so that no id column changes its name with a refit.
_RESERVED = (
    *("exposure", "frequency", "risk_class", "bonus_malus_factor"),
    *("severity", "risk_premium", "premium"),
)


@dataclass(frozen=True)
class ExperienceLookups:
    """What a claims history says of each policy and fleet."""

    effects: Dataset[pa.Table] | None = None  # rows of `random_effects`
    levels: Lookup | None = None  # gives LEVEL, by policy


@dataclass(frozen=True)
class PortfolioScores:
    table: LargeTable
    reconciliation: Reconciliation
    rejects: Callable[[], LargeTable]
    unseen_rows: dict[str, int]  # by factor, rejected or not
    unseen_levels: dict[str, UnseenLevels]  # by column, of the rejected rows
    mix: Mix
    mean_frequency: float | None  # by row
    doubtful_prices: DoubtfulPrices
    rounded_ids: dict[tuple[str, str], RoundedIds]


def score_portfolio(
    scorer: Scorer,
    reader: Reader,
    ids: Sequence[SourceColumn],
    exposure: Exposure | None,
    experience: ExperienceLookups,
    workspace: Workspace,
    selection: Selection = EVERY_ROW,
) -> PortfolioScores:
    """Without an `exposure`, that column stays empty and every row weighs the same."""
    tariff, lookups = scorer.tariff, dict[str, tuple[Groups, Lookup]]()
    for number, effect in enumerate(tariff.own_effects):
        assert experience.effects is not None
        lookup = effect.lookup(experience.effects, f"effect {number}")
        lookups[f"group {number}"] = (
            effect.groups_in(reader.deriving(tariff.derived).source),
            lookup,
        )
    if experience.levels is not None:
        lookups["policy"] = (Groups(ids), experience.levels)
    groups = {name: own[0] for name, own in lookups.items()}
    rater = _Rater(scorer, ids, exposure, groups, selection)
    step = partial(map, rater.rate)
    scan = reader.scan(rater.wanted, step, workspace)
    selection.confirm(scan.findings.reconciliation, reader.source.label)
    totals = scan.results.sum(operator.attrgetter("totals"))

    tables = scan.results.map(operator.attrgetter("table"))
    for name, (_, lookup) in lookups.items():
        tables = lookup.join(tables, name)
    outputs = [*tariff.outputs, *(SCALE_COLUMNS if tariff.scale and ids else ())]
    names = column_names((column.name for column in ids), (*_RESERVED, *outputs))
    schema = pa.schema(
        dict.fromkeys(names, pa.string()) | {n: score_type(n) for n in ("exposure", *outputs)}
    )
    finished = partial(_finished, tariff=tariff, ids=names, outputs=outputs)
    if tariff.takes_experience:  # the mean premium is known only now
        tables = tables.transform(partial(map, finished))
        weighted = tables.sum(
            lambda own: _weights(_years(own), exposure) @ own["premium"].to_numpy()
        )
        totals["weighted"]["premium"] = weighted
    else:
        tables = tables.map(finished)

    reconciliation, weight = scan.findings.reconciliation, totals["weight"]
    mix = Mix({}, {})
    if weight:
        by_level = ((f, totals["levels"][f.name].tolist()) for f in tariff.factors)
        mix = Mix(
            {factor.name: dict(zip(factor.levels, own, strict=True)) for factor, own in by_level},
            {name: float(total / weight) for name, total in totals["weighted"].items()},
        )
    return PortfolioScores(
        LargeTable(schema, tables),
        reconciliation,
        partial(reader.rejects, scan, step),
        {factor.name: totals["unseen_rows"].get(factor.name, 0) for factor in tariff.factors},
        totals["unseen_levels"],
        mix,
        totals["frequency"] / reconciliation.used.rows if totals["frequency"] else None,
        totals["doubtful_prices"],
        scan.findings.rounded_ids,
    )


@dataclass(frozen=True)
class _Rated:
    table: pa.Table  # the a priori scores of the rows that have no reason against them
    totals: dict[str, Any]

    @property
    def nbytes(self) -> int:
        return int(self.table.nbytes)


@dataclass(frozen=True)
class _Rater:
    scorer: Scorer
    ids: Sequence[SourceColumn]
    exposure: Exposure | None
    groups: Mapping[str, Groups]  # by which their experience is looked up
    selection: Selection

    @property
    def wanted(self) -> Wanted:
        keys = [*self.ids, *(column for own in self.groups.values() for column in own.columns)]
        wanted = self.scorer.wanted | self.selection.wanted | wanted_of(keys)
        return wanted | self.exposure.wanted if self.exposure else wanted

    def years(self, rows: Rows) -> Floats:
        return self.exposure.years(rows) if self.exposure else np.full(len(rows), np.nan)

    def rate(self, rows: Rows) -> _Rated:
        rows = self.selection.apply(rows, lambda left_out: Figures(self.years(left_out)))
        years, rated = self.years(rows), self.scorer.rate(rows)
        columns = {f"id {n}": key for n, key in enumerate(rows.keys(self.ids).columns)}
        columns |= {name: groups.levels(rows) for name, groups in self.groups.items()}
        table = pa.table(columns | {"exposure": pa.array(years, from_pandas=True)} | rated.scores)
        weights = _weights(years, self.exposure)
        if len(rated.reasons):
            is_kept = np.ones(len(rows), bool)
            is_kept[rated.reasons.rows] = False
            table, weights = table.filter(is_kept), weights * is_kept
            kept_weights = weights[is_kept]
        else:
            kept_weights = weights
        rows.count(read=Figures(years).totals(), used=Figures(_years(table)).totals())
        rows.reject(rated.reasons, Figures(years))
        rows.check_ids("policies", self.ids)

        coded, levels = rated.coded, {}
        for factor in self.scorer.tariff.factors:
            own = weights * ~coded.unseen[factor.name] if factor.name in coded.unseen else weights
            levels[factor.name] = np.bincount(coded.block.codes[factor.name], own, len(factor))
        means = {name: table[name].to_numpy() for name in MEANS if name in rated.scores}
        totals = {
            "weight": float(weights.sum()),
            "weighted": {name: float(kept_weights @ values) for name, values in means.items()},
            "frequency": float(means["frequency"].sum()) if "frequency" in means else None,
            "levels": levels,
            "unseen_rows": {name: int(own.sum()) for name, own in coded.unseen.items()},
            "unseen_levels": self.scorer.unseen_levels_of(rows, rated),
            "doubtful_prices": self.scorer.doubtful_prices(rows, rated),
        }
        return _Rated(table, totals)


def _years(table: pa.Table) -> Floats:
    return table["exposure"].to_numpy()


def _weights(years: Floats, exposure: Exposure | None) -> Floats:
    if exposure is None:
        return np.ones(len(years))
    return np.where((years > 0) & (years < np.inf), years, 0.0)


def _finished(table: pa.Table, tariff: Tariff, ids: list[str], outputs: list[str]) -> pa.Table:
    """With the experience charged, and only the columns of `scores`."""
    kept = (name for name in table.column_names if name in (*outputs, CURRENT))
    scores = {name: table[name].to_numpy() for name in kept}
    effects = [table[f"effect {n}"].to_numpy() for n in range(len(tariff.own_effects))]
    level = table[LEVEL].to_numpy() if LEVEL in table.column_names else None
    effect = np.prod(effects, axis=0) if effects else None
    figures = as_columns(
        with_experience(tariff, scores, len(table), effect, level), outputs, len(table)
    )
    own = {name: table[f"id {number}"] for number, name in enumerate(ids)}
    return pa.table(own | {"exposure": table["exposure"]} | figures)
