"""Turns the scorer's reason against a policy into an error that names the field and a remedy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkrate.errors import InputError, suggest
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import origin_of
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.source import name_key
from sparkrate.tariff.doubtful_prices import ZERO_PRICE, far_reason
from sparkrate.tariff.policy_terms import NO_DEDUCTIBLE
from sparkrate.tariff.scorer import UNREADABLE, RatedRows, impossible_reason, unseen_reason

if TYPE_CHECKING:
    from sparkrate.tariff.tariff import Tariff

_READ_AS = {"numbers": "a number", "dates": "a date, such as 2024-01-31"}


def refusal(tariff: Tariff, policy: Mapping[str, Any], rows: Rows, rated: RatedRows) -> InputError:
    reason = rated.reasons.names[rated.reasons.rule[0]]
    columns, remedy = _cause(tariff, policy, rows, rated, reason)
    keys = set(map(name_key, needs_of(tariff.derived, columns)[1]))
    fields = [f'"{name}" is {_shown(x)}' for name, x in policy.items() if name_key(name) in keys]
    where = f", where {' and '.join(fields)}" if fields else ""
    return InputError(f"The policy cannot be rated: {reason}{where}. {remedy}")


def _cause(
    tariff: Tariff, policy: Mapping[str, Any], rows: Rows, rated: RatedRows, reason: str
) -> tuple[Iterable[str], str]:
    """The columns that the reason is about, and the remedy."""
    if reason == UNREADABLE:
        _, name, noun = next(iter(rows.findings.unreadable))
        return [name], f"Give {_READ_AS.get(noun, noun)}."
    if reason == NO_DEDUCTIBLE:
        amounts, columns = rated.terms.deductibles, tariff.deductible_columns
        return [columns[kind] for kind in columns if not amounts[kind][0] >= 0], "Give 0 or more."
    for factor in tariff.factors:
        if reason == unseen_reason(origin_of(factor)):
            return [factor.column], _known_levels(factor, policy)
        if reason == impossible_reason(factor.name):
            return [factor.column], f"Give a finite number{' above 0' if factor.log else ''}."
        if reason == far_reason(factor.name) and factor.span:
            low, high = factor.span
            return [factor.column], f"The tariff was fitted from {low:,.10g} to {high:,.10g}."
    factors = [factor for factor in tariff.factors if factor.name in rated.coded.far]
    columns_used = [factor.column for factor in factors or tariff.factors]
    if reason == ZERO_PRICE:
        columns_used += tariff.deductible_columns.values()
        return columns_used, 'To have it priced all the same, pass zero_prices="accept".'
    return columns_used, "Check these values against those that the tariff was fitted on."


def _known_levels(factor: Factor, policy: Mapping[str, Any]) -> str:
    if factor.values is not None:
        return "The fit had no missing values of it, so give a number."
    given = (x for name, x in policy.items() if name_key(name) == name_key(factor.column))
    value = next(given, None)
    if factor.cuts and value is None:
        return "The fit had no missing values of it, so give a number."
    is_name = isinstance(value, str) and not factor.cuts
    known = [*factor.levels, *(factor.members or ())]
    return suggest(value[:100] if is_name and value else "", known)


def _shown(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    return f'"{value[:60]}"' if isinstance(value, str) else str(value)[:60]
