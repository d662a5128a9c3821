"""The rows that each kind of model learns from: a claim type's counts, claim sizes, or costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.portfolio.claims import STAND_IN
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.sources.arrays import Flags
from sparkrate.spec.by_type import of_type
from sparkrate.spec.candidates import Target
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import deductible_key
from sparkrate.stats.block import Block, Floats, Integers


@dataclass(frozen=True)
class Claims:
    """A block's claims of one type: single ones, or else each row's total."""

    row: Integers
    count: Floats
    paid: Floats
    modelled: Floats  # what was paid, up to the cap; 0 for nil claims and recoveries
    is_known: Flags  # false where `rejects.missing_amounts` has put a modelled size

    def by_row(self, values: Floats, rows: int) -> Floats:
        return np.bincount(self.row, values, rows).astype(float, copy=False)


@dataclass(frozen=True)
class Costing:
    """How claims become the amounts that are modelled."""

    claim_type: int | None = None
    cap: float | None = None
    deductible: float | str = 0.0  # an amount, or the key of the blocks' values

    @staticmethod
    def of(spec: Spec, claim_type: str | None) -> Costing:
        number = None if claim_type is None else spec.claim_types.index(claim_type)
        cap = of_type(spec.premium.large_loss_cap, claim_type)
        deductible = spec.premium.deductible_of(claim_type) or 0.0
        if isinstance(deductible, str):
            is_by_type = isinstance(spec.premium.deductible, dict)
            deductible = deductible_key(claim_type if is_by_type else None)
        return Costing(number, cap, deductible)

    def claims(self, block: Block) -> Claims:
        if block.claims is None:
            counts, amounts = block.values["claim_count"], block.values["claim_amount"]
            row = own = np.flatnonzero((counts > 0) | (amounts != 0))
            count, paid = counts[row].astype(float), amounts[row]
        else:
            own = self.own_claims(block.claims)
            row, paid = block.claims["row"][own], block.claims["amount"][own]
            count = block.claims["count"][own] if "count" in block.claims else np.ones(len(row))
        modelled, is_known = self.capped(paid, count), np.ones(len(row), bool)
        if (stand_in := (block.claims or block.values).get(STAND_IN)) is not None:
            is_known = np.isnan(stand_in[own])
            modelled = np.where(is_known, modelled, stand_in[own])
        return Claims(row, count, paid, modelled, is_known)

    def capped(self, paid: Floats, count: Floats) -> Floats:
        return np.clip(paid, 0, None if self.cap is None else self.cap * np.maximum(count, 1))

    def own_claims(self, single: Mapping[str, Any]) -> Any:
        """Picks those of this type from a block's single claims."""
        return slice(None) if self.claim_type is None else single["type"] == self.claim_type

    def deductibles(self, block: Block) -> Any:
        is_column = isinstance(self.deductible, str)
        return block.values[str(self.deductible)] if is_column else self.deductible

    def counts(self, block: Block) -> Block:
        claims = self.claims(block)
        counts = claims.by_row(claims.count, len(block)).astype(np.int64)
        return Block(block.codes, {**block.values, "claim_count": counts})

    def sizes(self, block: Block) -> Block:
        """Claims that cost something, from the ground up."""
        claims = self.claims(block)
        own = np.flatnonzero((claims.modelled > 0) & (claims.count > 0) & claims.is_known)
        rows, count = block.take(claims.row[own]), claims.count[own]
        amount = claims.modelled[own] / count + self.deductibles(rows)
        return Block(rows.codes, {**rows.values, "exposure": count, "amount": amount})

    def costs(self, block: Block) -> Block:
        """Cost per unit of exposure, on the rows that have exposure."""
        claims, exposure = self.claims(block), block.values["exposure"]
        cost = claims.by_row(claims.modelled, len(block))
        np.divide(cost, exposure, out=cost, where=exposure > 0)
        rows = Block(block.codes, {**block.values, "amount": cost})
        return rows if exposure.all() else rows.take(np.flatnonzero(exposure))


def response_of(portfolio: Portfolio, spec: Spec, target: Target) -> Portfolio | None:
    """None where there is no claim to model."""
    costing = Costing.of(spec, target.claim_type)
    cover = portfolio.covers.get(target.claim_type or "")
    if target.section == "frequency":
        if target.claim_type is None:
            return portfolio
        response = portfolio.of_holders(cover, portfolio.blocks.map(costing.counts))
        return response if response.sums["claim_count"] else None
    if target.section == "severity":  # few rows, so worth keeping apart
        blocks = portfolio.blocks.transform(partial(map, costing.sizes))
    else:
        blocks = portfolio.blocks.map(costing.costs)
    cost, claims = blocks.sum(_cost_and_claims)
    if not claims:
        return None
    response = portfolio.of_holders(
        cover, blocks.map(partial(_in_mean_claims, mean_claim=cost / claims))
    )
    return replace(response, mean_claim=cost / claims)


def _cost_and_claims(block: Block) -> Floats:
    amount = block.values["amount"]
    return np.array([amount @ block.values["exposure"], np.count_nonzero(amount)])


def _in_mean_claims(block: Block, mean_claim: float) -> Block:
    values = {name: column for name, column in block.values.items() if name != "claim_amount"}
    values["claim_count"] = values["amount"] * (values["exposure"] / mean_claim)
    return Block(block.codes, values)
