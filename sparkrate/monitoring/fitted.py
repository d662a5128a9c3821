"""How much a fit knew: its expected claims are estimates, and the limits allow for their error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparkrate.monitoring.names import ALL, AMOUNT, CAPPED, CLAIM_TYPE
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.responses import Costing
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT, Premium
from sparkrate.stats.block import Block, Floats
from sparkrate.tariff.tariff import Tariff

SUMMARY_KEY = "for_monitoring"


@dataclass(frozen=True)
class Fitted:
    """What monitoring needs of a tariff's fit. A fit of an earlier release may lack any of it."""

    exposure: float
    frequency: float
    mean_claim: float
    parameters: float  # of its frequency models
    premium: Premium  # its trends and its rating period
    exposures: Mapping[str, Sequence[float]]  # by factor, and by code
    years: Mapping[float, float]  # their exposures
    balances: Mapping[str | None, float]  # by claim type, the capped cost over the modelled one
    # By measure and factor: each level's cost and its sum of squared claims, of shape (2, levels).
    claims: Mapping[str, Mapping[str, Any]]

    def moments(self, name: str, values: Sequence[float | None] | None) -> tuple[float, float]:
        """The mean and the variance of a numeric factor, by exposure. Both are 0 if not known."""
        pairs = zip(values or (), self.exposures.get(name, ()), strict=False)
        known = self.years if name == COHORT else {x: own for x, own in pairs if x is not None}
        if not sum(known.values()):
            return 0.0, 0.0
        numbers, weights = np.array(list(known.items())).T
        mean = np.average(numbers, weights=weights)
        return float(mean), float(np.average((numbers - mean) ** 2, weights=weights))


def for_monitoring(spec: Spec, tariff: Tariff, portfolio: Portfolio) -> dict[str, Any]:
    """What a fit keeps in its summary: its controls' exposures, and the spread of its claims."""
    sizes = {own.name: len(own) for own in tariff.all_factors if own.name != COHORT}
    controls = [name for name in sizes if name in tariff.held]
    found: dict[str, Any] = {
        "exposures": {n: portfolio.experience[n].without(None)[0].tolist() for n in controls},
        "claims": {},
    }
    costed = [own.target for own in tariff.components if own.target.section != "frequency"]
    if costings := {own.claim_type: Costing.of(spec, own.claim_type) for own in costed}:
        totals = portfolio.blocks.sum(partial(_claim_totals, costings=costings, sizes=sizes))
        for place, measure in enumerate((AMOUNT, CAPPED)[: 2 if tariff.large_loss_cap else 1]):
            found["claims"][measure] = {key: own[place].tolist() for key, own in totals.items()}
    return found


def type_key(claim_type: str) -> str:
    return f"{CLAIM_TYPE} {claim_type}"


def _claim_totals(
    block: Block, costings: Mapping[str | None, Costing], sizes: Mapping[str, int]
) -> dict[str, Floats]:
    """Of shape (2 measures, cost and squares, levels)."""
    totals: dict[str, Any] = {}
    for kind, costing in costings.items():
        claims = costing.claims(block)
        whole = (np.zeros(len(claims.row), np.intp), 1)
        splits = {name: (block.codes[name][claims.row], size) for name, size in sizes.items()}
        splits |= {ALL: whole} | ({type_key(kind): whole} if kind else {})
        terms = [
            (own, own**2 / np.maximum(claims.count, 1)) for own in (claims.paid, claims.modelled)
        ]
        for key, (codes, size) in splits.items():
            sums = [[np.bincount(codes, own, size) for own in pair] for pair in terms]
            totals[key] = totals.get(key, 0.0) + np.array(sums, float)
    return totals
