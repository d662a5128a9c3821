"""What each fitted row would pay, as `score` would rate it, beside what it pays now."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sparkrate.compute.dataset import Dataset, Workspace
from sparkrate.portfolio.checks import CheckedRows
from sparkrate.portfolio.claims import STAND_IN, RowClaims
from sparkrate.portfolio.development import RowDevelopment
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.lookups import Lookup
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.reconciliation import NO_AMOUNT
from sparkrate.portfolio.rows import Rows
from sparkrate.pricing.premium.basis import PastCosts
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.stats.block import Block, Floats
from sparkrate.tariff.coding import FactorColumns
from sparkrate.tariff.effects import Groups
from sparkrate.tariff.portfolio_scores import LEVEL, ExperienceLookups
from sparkrate.tariff.premium import PAYABLE, Pricing, paid_claims
from sparkrate.tariff.scale import new_policy, relativities
from sparkrate.tariff.scorer import RatedRows, Scorer
from sparkrate.tariff.tariff import Tariff

T = TypeVar("T")

_NEW, _OLD = "new", "old"


@dataclass(frozen=True)
class ChargedRows:
    """Some of the rows that were fitted. Each figure has the shape (rows,), and is per year."""

    table: pa.Table
    earlier: Pricing | None  # that of the current premiums, unless a column has them

    def __getitem__(self, name: str) -> Any:
        """`exposure`, `claim_amount`, `cost`, `risk_premium`, `past_risk_premium`, or codes."""
        return self.table[name].to_numpy()

    def premiums(self, pricing: Pricing, *, a_priori: bool = False) -> dict[str, Floats]:
        """The new tariff's last steps under this pricing. NaN where a row cannot be rated."""
        return self._steps(_NEW, pricing, a_priori)

    @property
    def current(self) -> Floats:
        if self.earlier is None:
            return np.asarray(self["current"])
        steps = self._steps(_OLD, self.earlier, a_priori=False)
        if self.earlier.has_payable:
            return steps[PAYABLE]
        # Such a tariff left the discount to be taken off its whole premium.
        discount = self._optional(f"{_NEW} discount") if self.earlier.smoothed else None
        return steps["premium"] * (1 if discount is None else 1 - discount)

    def _steps(self, name: str, pricing: Pricing, a_priori: bool) -> dict[str, Floats]:
        gross, claims = self[f"{name} gross"], self._optional(f"{name} claims")
        if not a_priori and (factor := self._optional(f"{name} experience")) is not None:
            gross, claims = gross * factor, None if claims is None else claims * factor
        with np.errstate(all="ignore"):
            terms = (self._optional(f"{name} {term}") for term in ("discount", "current"))
            return pricing.steps(gross, claims, *terms)

    def _optional(self, name: str) -> Any:
        return self[name] if name in self.table.column_names else None


def codes_of(factor: Factor) -> str:
    return f"codes of {factor.name}"


class ChargedPortfolio:
    """Rates the fitted rows with the new tariff and any earlier one, each with its experience.

    `factors` are those whose codes the rows are to have. `stand_ins` are the mean sizes that
    the fit gave to claims without an amount, by claim type.
    """

    def __init__(
        self,
        inputs: Inputs,
        new: tuple[Tariff, ExperienceLookups],
        earlier: tuple[Tariff, ExperienceLookups] | None,
        factors: Sequence[Factor],
        stand_ins: Floats,
        workspace: Workspace,
    ) -> None:
        reader, current = inputs.reader, inputs.spec.premium.current
        self._inputs, self._workspace = inputs, workspace
        self._tariffs = {_NEW: new} | ({_OLD: earlier} if earlier else {})
        self._earlier = earlier[0].pricing if earlier else None
        self._lookups = {name: self._lookups_of(name, *own) for name, own in self._tariffs.items()}
        self.has_current = bool(current or earlier)
        self._rater = _Rater(
            {
                name: Scorer.of(tariff, reader, "base" if name == _NEW else "reject")
                for name, (tariff, _) in self._tariffs.items()
            },
            {key: groups for own in self._lookups.values() for key, (groups, _) in own.items()},
            reader.number_column(current, "premium.current") if current else None,
            FactorColumns.of(factors, reader),
            PastCosts.of(new[0], inputs) if self.has_current else None,
            stand_ins,
            RowDevelopment.of(inputs.spec, reader),
        )

    def sum(self, of_rows: Callable[[ChargedRows], T]) -> T:
        step = partial(_applied, of_rows=of_rows, earlier=self._earlier)
        premium = self._inputs.spec.premium
        takes_experience = any(tariff.takes_experience for tariff, _ in self._tariffs.values())
        if premium.rebalance or premium.max_change or takes_experience:
            return self._tables.sum(step)
        rate = self._rater.table  # there is only this pass, so no row needs to be kept
        return self._scan(lambda checked: [step(rate(checked))]).sum(list)[0]

    def _scan(self, of_batch: Callable[[CheckedRows], Any]) -> Dataset[Any]:
        consume = partial(map, of_batch)
        return self._inputs.scan(self._rater.wanted, consume, self._workspace).results

    @cached_property
    def _tables(self) -> Dataset[pa.Table]:
        tables = self._scan(self._rater.table)
        for name, (tariff, _) in self._tariffs.items():
            if not tariff.takes_experience:
                continue
            for key, (_, lookup) in self._lookups[name].items():
                tables = lookup.join(tables, key)
            assert tariff.pricing is not None
            scale = tariff.scale if tariff.pricing.experience == "scale" else None
            tables = tables.transform(partial(map, partial(_with_factor, name=name, scale=scale)))
        return tables

    def _lookups_of(
        self, name: str, tariff: Tariff, experience: ExperienceLookups
    ) -> dict[str, tuple[Groups, Lookup]]:
        if experience.levels is not None:
            return {f"{name} policy": (Groups(self._inputs.id_columns), experience.levels)}
        if experience.effects is None:
            return {}
        return {
            f"{name} group {number}": (
                effect.groups_in(self._inputs.reader.deriving(tariff.derived).source),
                effect.lookup(experience.effects, f"effect {number}"),
            )
            for number, effect in enumerate(tariff.own_effects)
        }


def _applied(table: pa.Table, of_rows: Callable[[ChargedRows], T], earlier: Pricing | None) -> T:
    return of_rows(ChargedRows(table, earlier))


def _with_factor(table: pa.Table, name: str, scale: Mapping[str, Any] | None) -> pa.Table:
    """With what experience multiplies the premium by, in the place of the level or the effects."""
    found = [own for own in table.column_names if own == LEVEL or own.startswith("effect ")]
    if scale is None:
        factor = np.prod([np.ones(len(table)), *(table[own].to_numpy() for own in found)], axis=0)
    elif found:
        factor = relativities(scale).take(table[LEVEL].to_numpy())
    else:
        factor = np.full(len(table), new_policy(scale)[1])
    return table.drop_columns(found).append_column(f"{name} experience", pa.array(factor))


@dataclass(frozen=True)
class _Rater:
    scorers: Mapping[str, Scorer]
    groups: Mapping[str, Groups]  # by which experience is looked up
    current: SourceColumn | None
    factors: FactorColumns
    past: PastCosts | None
    stand_ins: Floats
    development: RowDevelopment | None

    @property
    def wanted(self) -> Wanted:
        keys = [column for groups in self.groups.values() for column in groups.columns]
        wanted = self.factors.wanted | wanted_of([*keys, *filter(None, [self.current])])
        for scorer in self.scorers.values():
            wanted |= scorer.wanted
        for own in (self.past, self.development):
            wanted = wanted | own.wanted if own else wanted
        return wanted

    def table(self, checked: CheckedRows) -> pa.Table:
        rows, amount = checked.rows, checked.claims.amount
        assert amount is not None
        columns: dict[str, Any] = {
            "exposure": checked.exposure,
            "claim_amount": np.nan_to_num(amount, posinf=0, neginf=0),
        }
        claims, columns["cost"] = checked.claims, columns["claim_amount"]
        if self.development is not None:
            claims = self.development.ultimate(checked)
            assert claims.amount is not None
            columns["cost"] = np.nan_to_num(claims.amount, posinf=0, neginf=0)
        if self.stand_ins.any():
            columns["cost"] = columns["cost"] + _stand_in_costs(claims, self.stand_ins)
        rated = {name: scorer.rate(rows) for name, scorer in self.scorers.items()}
        for name, own in rated.items():
            columns |= _before_expenses(name, own)
        columns["risk_premium"] = risk = rated[_NEW].scores["risk_premium"]
        columns["past_risk_premium"] = self.past.risk_premiums(rows) if self.past else risk
        columns |= self._labels(rows)
        table = pa.table(columns)
        return table if checked.used is None else table.take(checked.used)

    def _labels(self, rows: Rows) -> dict[str, Any]:
        codes = self.factors.code(rows).block.codes
        columns: dict[str, Any] = {
            codes_of(own.factor): codes[own.factor.name] for own in self.factors.finders
        }
        if self.current is not None:
            columns["current"] = rows.numbers(self.current)
        return columns | {name: groups.levels(rows) for name, groups in self.groups.items()}


def stand_in_sizes(portfolio: Portfolio, claim_types: int) -> Floats:
    """The mean size that `rejects.missing_amounts` gave to the claims without an amount.

    There is one for each claim type, or a single one where the spec has no types.
    """
    if (lacking := portfolio.reconciliation.remarks.get(NO_AMOUNT)) is None or not lacking.claims:
        return np.zeros(1)
    if not claim_types:
        return np.array([portfolio.blocks.sum(_stand_in_cost) / lacking.claims])
    costs, counts = portfolio.blocks.sum(partial(_stand_in_totals, claim_types=claim_types))
    return np.asarray(costs / np.maximum(counts, 1))


def _stand_in_cost(block: Block) -> float:
    columns = block.claims or block.values
    amounts = columns["amount" if block.claims else "claim_amount"]
    return float(amounts[~np.isnan(columns[STAND_IN])].sum()) if STAND_IN in columns else 0.0


def _stand_in_totals(block: Block, claim_types: int) -> Floats:
    """Their cost and their number, of shape (2, claim types)."""
    if (single := block.claims) is None or STAND_IN not in single:
        return np.zeros((2, claim_types))
    is_lacking = ~np.isnan(single[STAND_IN])
    figures = (single["amount"], single.get("count", 1.0))
    return np.array(
        [np.bincount(single["type"], own * is_lacking, claim_types) for own in figures], float
    )


def _stand_in_costs(claims: RowClaims, sizes: Floats) -> Floats:
    """What each row's claims without an amount come to, at those sizes."""
    if (single := claims.single) is None or STAND_IN not in single:
        return np.where(np.isfinite(claims.amount), 0.0, claims.count * sizes[0])  # type: ignore[arg-type]
    counts = single.get("count", 1.0) * ~np.isnan(single[STAND_IN])
    size = sizes[single["type"]] if len(sizes) > 1 else sizes[0]
    return np.bincount(single["row"], counts * size, len(claims.count)).astype(float)


def _before_expenses(name: str, rated: RatedRows) -> dict[str, Floats]:
    gross = rated.scores["gross_premium"].copy()
    gross[rated.reasons.rows] = np.nan
    figures = {
        "gross": gross,
        "claims": paid_claims(rated.scores),
        "discount": rated.terms.discount,
        "current": rated.terms.current,
    }
    return {f"{name} {key}": values for key, values in figures.items() if values is not None}
