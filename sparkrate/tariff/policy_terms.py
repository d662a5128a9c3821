"""Reads each policy's deductibles and discount, and notes the terms that are doubtful."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkrate.errors import listed
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.evaluation import DerivedColumn
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.arrays import Flags
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.spec.premium import LOWEST_DISCOUNT
from sparkrate.stats.block import Floats, Integers
from sparkrate.tariff.premium import Deductibles

if TYPE_CHECKING:
    from sparkrate.tariff.tariff import Tariff

NO_DEDUCTIBLE = "missing or negative deductible"


@dataclass(frozen=True)
class PolicyTerms:
    """The deductibles and discounts of a batch of rows, each of shape (rows,)."""

    deductibles: Deductibles
    discount: Floats | None  # NaN where it is not known
    rules: dict[str, Flags]  # by reason, the rows that cannot be rated
    remarks: dict[str, Flags]  # by the text of a warning, the rows that are rated all the same
    current: Floats | None = None  # the premium that caps go by; NaN for new business


@dataclass(frozen=True)
class TermColumns:
    """Where one source has those terms. A column that the source may lack can be None."""

    tariff: Tariff
    deductibles: Mapping[str | None, SourceColumn | None]  # by claim type
    discount: SourceColumn | None
    current: SourceColumn | None
    covers: Mapping[str | None, SourceColumn]  # by claim type

    @staticmethod
    def of(tariff: Tariff, reader: Reader) -> TermColumns:
        def find(name: str | None, key: str) -> SourceColumn | None:
            if name is None or (name in tariff.optional_columns and not reader.scope.has(name)):
                return None
            return reader.number_column(name, f"premium.{key}")

        deductibles = {k: find(name, "deductible") for k, name in tariff.deductible_columns.items()}
        discount = find(tariff.discount_column, "no_claims_discount")
        current = find(tariff.current_column, "current")
        covers = {
            kind: reader.source.column(name, f"premium.cover.{kind}")
            for kind, name in tariff.covers.items()
        }
        return TermColumns(tariff, deductibles, discount, current, covers)

    @property
    def wanted(self) -> Wanted:
        return wanted_of(filter(None, [*self.deductibles.values(), self.discount, self.current]))

    def read(self, rows: Rows, codes: Mapping[str, Integers]) -> PolicyTerms:
        """`codes` are the rows' levels. A row needs no deductible for a cover that it lacks."""
        tariff, discount = self.tariff, None
        deductibles: dict[str | None, Any] = dict(tariff.deductible_by_type)
        rules, remarks = dict[str, Flags](), dict[str, Flags]()
        for kind, held in self.covers.items():
            assert isinstance(held, DerivedColumn)
            remark = (
                f"a missing value in {listed(held.columns)}, on which the cover for {kind} "
                f"depends: priced without that cover. Give the value, or say in premium.cover."
                f"{kind} what a missing one means, as with coalesce."
            )
            remarks[remark] = rows.lacks_an_argument(held)
        for kind, column in self.deductibles.items():
            name, sizes = tariff.deductible_columns[kind], tariff.claim_sizes.get(kind)
            is_needed = column is not None and tariff.models_of("severity")
            amounts = (
                rows.numbers(column) if column and is_needed else _readable_numbers(rows, column)
            )
            if (cover := tariff.covers.get(kind)) is not None:
                amounts = np.where(codes[cover], amounts, sizes.lowest if sizes else 0.0)
            if is_needed:
                rules[NO_DEDUCTIBLE] = rules.get(NO_DEDUCTIBLE, False) | ~(amounts >= 0)
            else:
                assert sizes is not None
                remark = f'no deductible in "{name}": priced at the lowest one that was fitted.'
                remarks[remark] = ~(amounts >= 0)
                amounts = np.where(amounts >= 0, amounts, sizes.lowest)
            if sizes is not None:
                remark = (
                    f'a deductible in "{name}" below {sizes.lowest:,.10g}, the lowest that was '
                    "fitted. Smaller claims were never reported, so the price is too low."
                )
                remarks[remark] = amounts < sizes.lowest
            deductibles[kind] = amounts
        if tariff.discount_column is not None:
            discount = _readable_numbers(rows, self.discount)
            is_known = (discount > LOWEST_DISCOUNT) & (discount < 1)
            remark = (
                f'no discount below 1, such as 0.4, in "{tariff.discount_column}": payable_premium '
                "is left empty. Give 0 for no discount."
            )
            discount, remarks[remark] = np.where(is_known, discount, np.nan), ~is_known
            if any(own.is_percent for own in needs_of(tariff.derived, [tariff.discount_column])[0]):
                remark = (
                    f'a discount of under 1% in "{tariff.discount_column}". The tariff reads '
                    "percentages, so 0.4 stands for 0.4%. For 40%, give 40."
                )
                remarks[remark] = (discount > 0) & (discount < 0.01)
        return PolicyTerms(deductibles, discount, rules, remarks, self._current(rows, remarks))

    def _current(self, rows: Rows, remarks: dict[str, Flags]) -> Floats | None:
        """A value that is no number is an error, since the renewal would lose its cap."""
        if (name := self.tariff.current_column) is None:
            return None
        if self.current is None:
            remark = (
                f'no column "{name}": priced as new business, without caps. For a renewal, give '
                "its current premium there; for new business, leave it empty."
            )
            remarks[remark] = np.ones(len(rows), bool)
            return np.full(len(rows), np.nan)
        current = rows.numbers(self.current)
        remark = (
            f'a negative or infinite premium in "{name}": priced as new business, without caps.'
        )
        remarks[remark] = is_impossible = (current < 0) | np.isinf(current)
        return np.where(is_impossible, np.nan, current)


def _readable_numbers(rows: Rows, column: SourceColumn | None) -> Floats:
    """A value that is no number is NaN, and is no reason to reject its row."""
    if column is None:
        return np.full(len(rows), np.nan)
    return rows.parser.numbers(rows.stored(column)).values
