"""`check`: the problems of a spec and its data, without fitting or writing anything."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sparkrate.engine.pooling import pooling_warnings
from sparkrate.engine.selection import check_sizes, usable_folds
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.ledger import Ledger
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.portfolio import read_portfolio
from sparkrate.progress import Stages
from sparkrate.runtime.dataset import Workspace
from sparkrate.spec.load import SpecSource, load_spec


@dataclass(frozen=True)
class Findings:
    ledger: Ledger
    factors: list[Factor]
    warnings: list[str]


def inspect(
    spec: SpecSource, overrides: Mapping[str, Any] | None, policies: Any = None, claims: Any = None
) -> Findings:
    loaded, workspace = load_spec(spec, overrides), Workspace()
    inputs = Inputs(loaded, policies, claims)
    with workspace.cleanup, Stages()("Reading the portfolio"):
        portfolio = read_portfolio(inputs, workspace)
    check_sizes(loaded, portfolio)
    terms = [name for name in portfolio.factors if name in loaded.terms]
    warnings = [
        *portfolio.warnings,
        *usable_folds(loaded, portfolio)[1],
        *pooling_warnings(portfolio, terms),
    ]
    return Findings(portfolio.ledger, list(portfolio.factors.values()), warnings)


def check(
    spec: SpecSource,
    *,
    policies: Any = None,
    claims: Any = None,
    overrides: Mapping[str, Any] | None = None,
) -> list[str]:
    """Raises InputError for what would stop a fit, and returns the warnings about the data."""
    return inspect(spec, overrides, policies, claims).warnings
