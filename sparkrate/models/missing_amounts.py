"""Gives the claims that have no amount the size that a model of the others expects."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sparkrate.models.selection import fit_candidates
from sparkrate.portfolio.claims import STAND_IN
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.reconciliation import NO_AMOUNT
from sparkrate.portfolio.responses import Costing
from sparkrate.progress import Stages
from sparkrate.spec.candidates import Candidate, SeverityCandidate
from sparkrate.spec.model import Spec
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.recoding import RecodedModel


def with_modelled_amounts(spec: Spec, portfolio: Portfolio, stages: Stages) -> Portfolio:
    """The portfolio as `rejects.missing_amounts` asks for it.

    The sizes are scaled to what the known claims cost, so they allow for nil claims and for large
    losses. They count in every cost, but no severity is fitted to them.
    """
    is_wanted = spec.rejects.missing_amounts == "modelled" and spec.routes
    if not is_wanted or NO_AMOUNT not in portfolio.reconciliation.remarks:
        return portfolio
    blocks = portfolio.blocks
    sizes = fit_candidates(spec, portfolio, stages, _size_models(spec))
    for target, model in sizes.winners.items():
        costing = Costing.of(spec, target.claim_type)
        rates = RecodedModel.of(model.rates, sizes.searches.resolution.recoding)
        *costs, expected = blocks.sum(partial(_known_totals, costing=costing, model=rates))
        scales = np.array(costs) / (expected or np.inf)
        blocks = blocks.map(partial(_filled, costing=costing, model=rates, scales=scales))
    return portfolio.with_blocks(blocks.transform(iter))


def _size_models(spec: Spec) -> dict[str, Candidate]:
    """The spec's severity models, or else a gamma on the terms of each burning cost."""
    severity = spec.severity or {
        f"sizes for {name}": SeverityCandidate(terms=cost.terms, claim_type=cost.claim_type)
        for name, cost in spec.burning_cost.items()
        if not cost.is_challenger
    }
    keys = {key: getattr(spec, key) for key in Spec.model_fields} | {"severity": severity}
    sizes = Spec.model_construct(spec.model_fields_set, **keys)
    return {
        name: own
        for name, own in sizes.candidates.items()
        if own.section == "severity" and not own.is_challenger
    }


def _expected(block: Block, costing: Costing, model: LinearModel) -> Floats:
    """For each of `costing.claims`, net of the deductible."""
    claims = costing.claims(block)
    if not len(rows := block.take(claims.row)):
        return np.empty(0)
    return claims.count * np.maximum(model.mean(rows) - costing.deductibles(rows), 0.0)


def _known_totals(block: Block, costing: Costing, model: LinearModel) -> Floats:
    claims, expected = costing.claims(block), _expected(block, costing, model)
    return np.array(
        [own[claims.is_known].sum() for own in (claims.paid, claims.modelled, expected)]
    )


def _filled(block: Block, costing: Costing, model: LinearModel, scales: Floats) -> Block:
    """`scales` take an expected size to the whole cost, and to its part below the cap."""
    claims = costing.claims(block)
    expected = np.where(claims.is_known, 0.0, _expected(block, costing, model))
    paid, capped = np.outer(scales, expected)

    def raised(columns: Mapping[str, Any], amount: str, own: Any) -> dict[str, Any]:
        amounts, stand_ins = columns[amount].copy(), columns[STAND_IN].copy()
        amounts[own] += paid
        stand_ins[own] += capped
        return {**columns, amount: amounts, STAND_IN: stand_ins}

    if block.claims is None:
        return Block(block.codes, raised(block.values, "claim_amount", claims.row))
    total = block.values["claim_amount"] + claims.by_row(paid, len(block))
    single = raised(block.claims, "amount", costing.own_claims(block.claims))
    return Block(block.codes, block.values | {"claim_amount": total}, single)
