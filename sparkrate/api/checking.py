"""`check`: the problems of a spec and its data, without fitting or writing anything."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sparkrate.api.fitting import workspace_for
from sparkrate.api.input_checks import all_problems
from sparkrate.errors import InputError, counted
from sparkrate.models.feasibility import check_sizes, usable_folds
from sparkrate.models.pooling import pooling_warnings
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.reading import read_portfolio
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.portfolio.unmatched import key_warnings
from sparkrate.price_warnings import in_order
from sparkrate.progress import Stages
from sparkrate.spec.load import SpecSource, read_entries, validated
from sparkrate.spec.model import Spec


@dataclass(frozen=True)
class CheckResult:
    reconciliation: Reconciliation
    factors: list[Factor]
    warnings: list[str]
    price_warnings: int  # how many of them bear on prices; those come first
    automatic: dict[str, str]  # by automatic factor, what the fit will do with it


def inspect(
    spec: SpecSource, overrides: Mapping[str, Any] | None, policies: Any = None, claims: Any = None
) -> CheckResult:
    """Raises one InputError that lists every problem."""
    entries, label = read_entries(spec, overrides)

    def read(entries: dict[str, Any]) -> CheckResult:
        return _checked(validated(Spec, entries, label), policies, claims)

    first = []
    try:
        loaded = validated(Spec, entries, label)
    except InputError:
        pass  # the survey says the same, without what only follows from another mistake
    else:
        try:
            return _checked(loaded, policies, claims)
        except InputError as error:
            first.append(str(error))
    with Stages()("Looking for all problems"):
        found = all_problems(entries, label, {"policies": policies, "claims": claims}, read)
    raise InputError(_as_list(first + found))


def _as_list(messages: list[str]) -> str:
    """Each line is a problem, but for the details of too many rejects."""
    split = (re.split(r"\n(?!  |Nothing was)", message) for message in messages)
    problems = list(
        dict.fromkeys(problem for problems_of_one in split for problem in problems_of_one)
    )
    if len(problems) == 1:
        return problems[0]
    return "\n".join([f"There are {len(problems)} problems.", *(f"- {p}" for p in problems)])


def _checked(loaded: Spec, policies: Any, claims: Any) -> CheckResult:
    workspace = workspace_for(loaded)
    inputs = Inputs(loaded, policies, claims)
    with workspace.cleanup, Stages()("Reading the portfolio"):
        portfolio = read_portfolio(inputs, workspace)
        inputs.selection.warn_of_exact_repeats(inputs.reader, loaded, at_any_cost=True)
    check_sizes(loaded, portfolio)
    terms = [name for name in portfolio.factors if name in loaded.terms]
    # Only a fit reads the columns of these.
    premium, scale = loaded.premium, loaded.bonus_malus
    reads_more = (
        premium.current or premium.current_run or loaded.credibility or (scale and scale.year)
    )
    warnings = [
        *inputs.warnings,
        *portfolio.warnings,
        *usable_folds(loaded, portfolio)[1],
        *pooling_warnings(loaded, portfolio, terms),
        *key_warnings(inputs, is_all_read=not reads_more),
    ]
    factors, automatic = list(portfolio.factors.values()), dict(_plans(loaded, portfolio))
    return CheckResult(portfolio.reconciliation, factors, *in_order(warnings), automatic)


def _plans(spec: Spec, portfolio: Portfolio) -> Iterator[tuple[str, str]]:
    for name, given in spec.factors.items():
        if name in portfolio.locations:
            (south, north), (west, east) = portfolio.locations[name].span
            goal = f"{given.zones} zones" if given.zones else "a map"
            extent = f"latitudes {south:.2f} to {north:.2f}, longitudes {west:.2f} to {east:.2f}"
            yield name, f"the fit will find {goal}, over {extent}"
        elif name in portfolio.fine and given.has_auto_bands:
            yield name, "the fit will find its bands"
        elif name in portfolio.fine:
            values = counted(len(portfolio.fine[name]), "value")
            yield name, f"the fit will find its groups, from {values}"


def check(
    spec: SpecSource,
    *,
    policies: Any = None,
    claims: Any = None,
    overrides: Mapping[str, Any] | None = None,
) -> list[str]:
    """Raises InputError for all that would stop a fit, and returns the warnings about the data."""
    return inspect(spec, overrides, policies, claims).warnings
