"""A claims history, beside what a tariff expected of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.compute.dataset import Dataset, Workspace
from sparkrate.portfolio.checks import CheckedRows
from sparkrate.portfolio.development import RowDevelopment
from sparkrate.portfolio.inputs import Inputs, PolicyScan
from sparkrate.portfolio.policies import Year
from sparkrate.portfolio.responses import Costing
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.spec.by_type import of_type
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tariff.coding import FactorColumns
from sparkrate.tariff.effects import Groups
from sparkrate.tariff.premium import Component
from sparkrate.tariff.tariff import Tariff


def rated_history(
    tariff: Tariff,
    components: Sequence[Component],
    inputs: Inputs,
    groups: Mapping[str, Groups],
    workspace: Workspace,
) -> Dataset[pa.Table]:
    """The used rows that have a size, at their own years and controls.

    The columns are the levels of `groups`; `y` and `size`, which are claims and exposure or an
    average claim and its claims; the `expected` total; and the first model's parts, as `part0`...
    """
    used = {name for component in components for name in component.rates.factors}
    used.update(component.rates.cover for component in components if component.rates.cover)
    factors = [factor for factor in tariff.all_factors if factor.name in used - {COHORT}]
    spec, reader = inputs.spec, inputs.reader.deriving(tariff.derived)
    year = deductible = None
    if COHORT in used:
        from_middle = spec.premium.cohort == "accident"
        year = Year.of(reader, spec.policies, spec.premium.year, from_middle=from_middle)
    is_severity = components[0].target.section == "severity"
    if is_severity and isinstance(tariff.deductible, str):
        deductible = reader.number_column(tariff.deductible, "premium.deductible")
    flat = tariff.deductible if isinstance(tariff.deductible, float | int) else 0.0
    rater = _Rater(
        [component.rates for component in components],
        FactorColumns.of(factors, reader, tariff.out_of_range),
        groups,
        year,
        tariff.held.get(COHORT),
        Costing(None, of_type(tariff.large_loss_cap, None), flat) if is_severity else None,
        deductible,
        RowDevelopment.of(spec, inputs.reader),
    )
    return inputs.scan(rater.wanted, partial(map, rater.table), workspace).results


def policy_periods(inputs: Inputs, workspace: Workspace) -> tuple[PolicyScan[pa.Table], bool]:
    """Rows for `next_levels`, and whether they say which year they are of."""
    spec, ids = inputs.spec, inputs.id_columns
    year = Year.of(inputs.reader, spec.policies, spec.year_column)

    def periods(checked: CheckedRows) -> pa.Table:
        columns = {"policy": checked.rows.keys(ids).joined(), "claim_count": checked.claims.count}
        if year is not None:
            columns["period"] = year.in_order(checked.rows)
        counts = checked.is_used & (checked.exposure > 0)
        return pa.table(columns) if counts.all() else pa.table(columns).filter(counts)

    wanted = wanted_of(ids) | (year.wanted if year else Wanted(()))
    return inputs.scan(wanted, partial(map, periods), workspace), year is not None


@dataclass(frozen=True)
class _Rater:
    models: Sequence[LinearModel]
    factors: FactorColumns
    groups: Mapping[str, Groups]
    year: Year | None
    held_year: float | None
    costing: Costing | None  # for a severity
    deductible: SourceColumn | None
    development: RowDevelopment | None

    @property
    def wanted(self) -> Wanted:
        columns = [column for groups in self.groups.values() for column in groups.columns]
        wanted = self.factors.wanted | wanted_of([*columns, *filter(None, [self.deductible])])
        for own in (self.year, self.development):
            wanted = wanted | own.wanted if own else wanted
        return wanted

    def table(self, checked: CheckedRows) -> pa.Table:
        if self.development is not None:
            checked = self.development.reported(checked)
        rows, coded = checked.rows, self.factors.code(checked.rows)
        if self.held_year is not None:
            years = self.year.numbers(rows) if self.year else np.full(len(rows), self.held_year)
            coded.block.values[number_key(COHORT)] = years
        y, size = self._sizes(checked) if self.costing else (checked.claims.count, checked.exposure)
        kept = np.flatnonzero(checked.is_used & (size > 0))
        unseen = {name: own[kept] for name, own in coded.unseen.items()}
        coded, y, size = (
            replace(coded, block=coded.block.take(kept), unseen=unseen),
            y[kept],
            size[kept],
        )

        by_model = [coded.parts(model) for model in self.models]
        expected = np.zeros(len(kept))
        for model, parts in zip(self.models, by_model, strict=True):
            expected += model.within_cover(coded.block, _expected(model, parts, size))
        for is_impossible in coded.impossible.values():
            expected[is_impossible[kept]] = np.nan
        columns = {name: groups.levels(rows).take(kept) for name, groups in self.groups.items()}
        columns |= {f"part{n}": part * np.ones(len(kept)) for n, part in enumerate(by_model[0])}
        return pa.table(columns | {"y": y, "size": size, "expected": expected})

    def _sizes(self, checked: CheckedRows) -> tuple[Floats, Floats]:
        """Each row's average claim from the ground up, and the number of claims with a cost."""
        assert self.costing is not None and checked.claims.amount is not None  # noqa: PT018
        amount = np.nan_to_num(checked.claims.amount, posinf=0, neginf=0)
        values = {"exposure": checked.exposure, "claim_count": checked.claims.count}
        claims = self.costing.claims(
            Block({}, values | {"claim_amount": amount}, checked.claims.single)
        )
        count = claims.by_row(claims.count * (claims.modelled > 0), len(amount))
        total = claims.by_row(claims.modelled, len(amount))
        added: Any = (
            checked.rows.numbers(self.deductible) if self.deductible else self.costing.deductible
        )
        return np.divide(total, count, out=np.zeros(len(count)), where=count > 0) + added, count


def _expected(model: LinearModel, parts: list[Floats], size: Floats) -> Floats:
    family = model.family
    with np.errstate(all="ignore"):
        if not family.has_exposed_zero_part:
            return np.asarray(size * family.mean(parts))
        named = zip(family.parts, parts, strict=True)
        return np.asarray(
            family.mean([p * size if n in family.exposed_parts else p for n, p in named])
        )
