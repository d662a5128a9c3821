"""Reads the sources, and settles what the starter spec says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkrate.api.starter import joining
from sparkrate.api.starter.automatic import choose_automatic_factors
from sparkrate.api.starter.claim_columns import ClaimPair, guess_amount, guess_claims, type_names
from sparkrate.api.starter.draft import SpecDraft, quoted
from sparkrate.api.starter.exclusions import Experience
from sparkrate.api.starter.exposure import give_exposure
from sparkrate.api.starter.factors import Choice, choose_factors, rounded
from sparkrate.errors import InputError, listed
from sparkrate.portfolio.reconciliation import row_rules
from sparkrate.spec.load import read_entries
from sparkrate.spec.sources import ClaimsSpec, Policies, Rejects
from sparkrate.stats.block import Floats

# One claim with more than this share of the whole cost would bend the relativities of its levels.
_DOMINANT_CLAIM = 0.02


@dataclass(frozen=True)
class Starter:
    """All that the starter spec says."""

    policies: SpecDraft
    claims: SpecDraft | None
    factors: list[Choice]
    sections: list[str]  # of models
    rejected_share: float | None = None  # where it is more than a fit allows by default
    large_loss_cap: float | None = None


def guess_spec(
    source: str, claims: str | None, overrides: Mapping[str, Any], *, auto: bool = False
) -> Starter:
    if others := [key for key in overrides if key.split(".")[0] not in ("policies", "claims")]:
        raise InputError(f"--set {others[0]}: init takes keys of policies and claims only.")
    given = {"policies": {"source": _location(source)}}
    if claims:
        given["claims"] = {"source": _location(claims)}
    entries, _ = read_entries(given, overrides)
    policies = SpecDraft.open(Policies, entries["policies"], "policies")
    policies.is_automatic = auto
    joining.give_id(policies)
    if "claims" in entries:
        return _with_claims(policies, SpecDraft.open(ClaimsSpec, entries["claims"], "claims"))

    # The claims help to find the exposure, and the exposure then helps to tell claims from codes.
    pairs = _given_pairs(policies) or guess_claims(policies.free, None)
    trial = _copy(policies)
    trial.take(*(column for pair in pairs for column in pair.columns))
    exposure = give_exposure(trial, _total(_counts(pairs)))
    if not _given_pairs(policies):
        pairs = guess_claims(policies.free, exposure)
        if starter := _with_claims_beside(policies, source, pairs):
            return starter
    if not pairs:
        raise InputError(
            f"{policies.label}: no column looks like claim counts or amounts, among "
            f"{listed((profile.name for profile in policies.profiles), most=20)}. Name it with "
            "--set policies.claim_count=COLUMN, or give a file of claims with --claims FILE."
        )
    return _with_columns(policies, pairs)


def _with_columns(policies: SpecDraft, pairs: Sequence[ClaimPair]) -> Starter:
    _give_claims(policies, pairs)
    counts, amount = _counts(pairs), pairs[0].amount
    costs = None if amount is None else amount.numbers
    if not counts and len(pairs) > 1:
        costs = np.nansum([pair.amount.numbers for pair in pairs if pair.amount], axis=0)
    if not counts and costs is not None and (np.nan_to_num(costs) == 0).mean() > 0.5:
        # Most rows cost nothing, so they are policies, although nothing counts their claims.
        counts, sections = [(np.nan_to_num(costs) != 0).astype(float)], ["burning_cost"]
    elif not counts:
        sections = ["severity"]
    else:
        sections = ["frequency", "severity"] if amount else ["frequency"]
    total = _total(counts)
    exposure = None if total is None else give_exposure(policies, total)
    if amount and exposure is None and total is not None and not (total == 0).any():
        sections = ["severity"]  # a row for each claim says nothing of the policies that had none
    experience = Experience(exposure, counts, costs, sections == ["severity"])
    policy = policies.find(policies.entries.get("id"))
    if experience.rows_are_claims and policy and not policy.is_unique:
        policies.guess("duplicates", "keep", "a policy may have two claims that are alike")
    fewest = min((float(np.nansum(own)) for own in counts), default=policies.rows)
    factors, cap = _give_factors(policies, experience, fewest), None
    if costs is not None and total is not None and len(pairs) == 1 and len(sections) == 2:
        sizes = costs if pairs[0].is_average else costs / np.maximum(total, 1)
        cap = _large_loss_cap(sizes) if np.nanmean(total) < 2 else None
    return Starter(policies, None, factors, sections, _rejected_share(exposure, total), cap)


def _with_claims(policies: SpecDraft, claims: SpecDraft) -> Starter:
    return _joined(policies, claims, joining.join(policies, claims))


def _with_claims_beside(
    policies: SpecDraft, source: str, pairs: Sequence[ClaimPair]
) -> Starter | None:
    """With the file of claims next to the policies, if it says more than their own columns do."""
    counts = _total(_counts(pairs))
    has_all = counts is not None and all(pair.amount for pair in pairs)
    if has_all or (address := joining.claims_beside(source)) is None:
        return None
    is_needed = counts is None or not pairs[0].has_named_count
    with suppress(*([] if is_needed else [InputError])):
        policies, claims = (
            _copy(policies),
            SpecDraft.open(ClaimsSpec, {"source": address}, "claims"),
        )
        claims.guesses["source"] = "found beside the policies"
        found = joining.join(policies, claims)
        if is_needed:
            return _joined(policies, claims, found)
        assert counts is not None
        in_file = claims.rows if found is None else found.sum()
        if abs(in_file / np.nansum(counts) - 1) < 0.05 and guess_amount(claims.free, None):
            return _joined(policies, claims, found)
    return None


def _joined(policies: SpecDraft, claims: SpecDraft, counts: Floats | None) -> Starter:
    if found := guess_amount(claims.free, None):
        claims.guess("amount", found.name, "from its name and values", found)
    amount = claims.find(claims.entries.get("amount"))
    exposure = give_exposure(policies, counts)
    if policies.entries.get("period") == policies.entries.get("exposure") is not None:
        del policies.entries["period"]  # the exposure's dates serve for both
    experience = Experience(exposure, [] if counts is None else [counts], None, False)
    factors = _give_factors(policies, experience, claims.rows)
    sections = ["frequency", "severity"] if "amount" in claims.entries else ["frequency"]
    cap = _large_loss_cap(amount.numbers) if amount else None
    return Starter(policies, claims, factors, sections, _rejected_share(exposure, counts), cap)


def _given_pairs(policies: SpecDraft) -> list[ClaimPair]:
    """The columns of claims that the user has named, with an amount guessed for a lone count."""
    entries, find = policies.entries, policies.find
    if types := entries.get("claim_types"):
        return [
            ClaimPair(find(own.get("count")), find(own.get("amount"))) for own in types.values()
        ]
    count, amount = find(entries.get("claim_count")), find(entries.get("claim_amount"))
    if count and "claim_amount" not in entries:
        amount = guess_amount(policies.free, count)
    elif amount and "claim_count" not in entries:
        pairs = guess_claims([amount, *policies.free], None)
        own = [pair for pair in pairs if pair.amount is amount or len(pairs) == 1]
        count = own[0].count if own else None
    return [ClaimPair(count, amount)] if count or amount else []


def _give_claims(policies: SpecDraft, pairs: Sequence[ClaimPair]) -> None:
    def total_cost(pair: ClaimPair, name: str) -> str:
        assert pair.amount is not None
        if pair.count is None or not pair.is_average:
            return pair.amount.name
        return policies.derive(name, f"{quoted(pair.amount)} * {quoted(pair.count)}")

    if "claim_types" in policies.entries:
        return
    if len(pairs) > 1:
        types = {
            name: ({"count": pair.count.name} if pair.count else {})
            | ({"amount": total_cost(pair, f"{name}_cost")} if pair.amount else {})
            for name, pair in zip(type_names(pairs), pairs, strict=True)
        }
        columns = (column for pair in pairs for column in pair.columns)
        reason = "each amount is there where its count is" if pairs[0].amount else "from the names"
        if not pairs[0].count:
            reason = "each amount is there in rows of its own"
        policies.guess("claim_types", types, reason, *columns)
        return
    (pair,) = pairs
    if pair.count:
        policies.guess("claim_count", pair.count.name, pair.count_reason, pair.count)
    if pair.amount and "claim_amount" not in policies.entries:
        reason = f"{pair.amount.name} is an average" if pair.is_average else pair.amount_reason
        policies.guess("claim_amount", total_cost(pair, "total_cost"), reason, pair.amount)


def _give_factors(policies: SpecDraft, experience: Experience, claims: float) -> list[Choice]:
    if policies.is_automatic:
        factors, reasons = choose_automatic_factors(
            policies.free, experience, is_complete=policies.is_complete
        )
    else:
        factors, reasons = choose_factors(policies.free, experience, claims)
    policies.take(*(profile for choice in factors for profile in choice.numbers))
    policies.left_out |= reasons
    return factors


def _location(source: str) -> Any:
    return {"table": source.removeprefix("table:")} if source.startswith("table:") else source


def _copy(draft: SpecDraft) -> SpecDraft:
    """A draft on which a guess can be tried, and then dropped."""
    trial = copy(draft)
    trial.entries, trial.guesses = dict(draft.entries), dict(draft.guesses)
    return trial


def _counts(pairs: Sequence[ClaimPair]) -> list[Floats]:
    return [pair.count.numbers for pair in pairs if pair.count]


def _total(counts: Sequence[Floats]) -> Floats | None:
    return np.sum(counts, axis=0) if counts else None


def _large_loss_cap(sizes: Floats) -> float | None:
    sizes = sizes[sizes > 0]
    if len(sizes) < 1000 or sizes.max() < _DOMINANT_CLAIM * sizes.sum():
        return None
    cap = float(np.quantile(sizes, 0.995))
    return rounded(cap, cap / 5)


def _rejected_share(exposure: Floats | None, counts: Floats | None) -> float | None:
    if counts is None:
        return None
    rules = row_rules(np.ones(len(counts)) if exposure is None else exposure, counts)
    rejected, claims = np.any(list(rules.values()), axis=0), np.abs(np.nan_to_num(counts))
    share = max(rejected.mean(), claims[rejected].sum() / max(claims.sum(), 1))
    return float(share) if share > Rejects().max_share else None
