"""The claims of the monitored rows, on the basis on which a tariff expects them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkrate.monitoring.names import AMOUNT, CAPPED, COUNT
from sparkrate.portfolio.claims import STAND_IN
from sparkrate.portfolio.development import Development
from sparkrate.portfolio.responses import Costing
from sparkrate.spec.by_type import of_type
from sparkrate.stats.block import Block, Floats, Integers
from sparkrate.tariff.tariff import Tariff


@dataclass(frozen=True)
class Actual:
    """Single claims, or else each row's total. All arrays have the shape (entries,)."""

    row: Integers
    values: dict[str, Floats]  # by measure, at ultimate
    reported: Floats  # how many claims each entry stands for
    lacks_amount: Any

    @staticmethod
    def of(
        block: Block,
        tariff: Tariff,
        claim_types: Sequence[str],
        development: Development | None,
        years: Floats | None,
    ) -> dict[str | None, Actual]:
        """By claim type. As in a fit, a claim is developed before it is capped."""
        if "claim_amount" not in block.values:
            amounts = {"claim_amount": np.broadcast_to(0.0, len(block))}
            block = replace(block, values=block.values | amounts)
        found: dict[str | None, Actual] = {}
        kinds: Sequence[str | None] = claim_types or (None,)
        for number, kind in enumerate(kinds):
            claims = Costing(number if claim_types else None).claims(block)
            count = size = np.ones(len(claims.row))
            if development is not None and years is not None:
                count, size = (f(years[claims.row]) for f in (development.count, development.size))
            cap = of_type(tariff.large_loss_cap, kind)
            paid = claims.paid * size
            capped = Costing(cap=cap).capped(paid, claims.count)
            values = {COUNT: claims.count * count, AMOUNT: paid * count, CAPPED: capped * count}
            found[kind] = Actual(claims.row, values, claims.count, ~claims.is_known)
        return found

    @staticmethod
    def joined(parts: Sequence[Actual]) -> Actual:
        values = {
            key: np.concatenate([own.values[key] for own in parts]) for key in parts[0].values
        }
        row, reported, lacks_amount = (
            np.concatenate([getattr(own, key) for own in parts])
            for key in ("row", "reported", "lacks_amount")
        )
        return Actual(row, values, reported, lacks_amount)

    def with_stand_ins(self, measure: str, sizes: Floats) -> Actual:
        """With these sizes for the claims that have no amount."""
        amounts = np.where(self.lacks_amount, self.values[COUNT] * sizes, self.values[measure])
        return replace(self, values=self.values | {measure: amounts})

    def squares(self, measure: str) -> Floats:
        """A row's total is taken as that of equal claims."""
        return self.values[measure] ** 2 / np.maximum(self.reported, 1)


def missing_amounts(amount: Floats | None) -> dict[str, Floats]:
    """The value by which a block marks the rows that lack an amount."""
    return {} if amount is None else {STAND_IN: np.where(np.isfinite(amount), np.nan, 0.0)}
