"""Why a column must not be a rating factor, judged by its name and by its values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.api.starter import values
from sparkrate.api.starter.names import (
    AMOUNT,
    ATTRIBUTE,
    CLAIM,
    PAST,
    PREMIUM,
    RESERVE,
    is_identifier,
    says,
)
from sparkrate.portfolio.profiles import ColumnProfile
from sparkrate.stats.block import Floats

_RESULT = (
    rf"paid|incurred|\bloss|reserve|recover|settle|{PREMIUM}|severity"
    r"|^(freq|frequency|burning cost|pure \w+|target|response)$"
)
_CLOSE = 0.9  # a rank correlation that no rating factor has with the exposure or the cost


@dataclass(frozen=True)
class Experience:
    """The rows' exposure in years, claim counts and amounts, as far as they are known."""

    exposure: Floats | None
    counts: Sequence[Floats]  # for each claim type
    amount: Floats | None
    rows_are_claims: bool


def objection_to(profile: ColumnProfile, experience: Experience) -> str | None:
    if len(profile.texts) == 1:
        return "the same in every row" if profile.texts[0] else "empty"
    return (
        _by_role(profile)
        or _as_outcome(profile, experience)
        or _as_exposure(profile, experience)
        or _by_form(profile)
    )


def _by_role(profile: ColumnProfile) -> str | None:
    if says(profile, r"^(cv )?fold( id)?$"):
        return "looks like folds; to use them, give it as cross_validation.column"
    if says(profile, r"^(index|index level \d|unnamed \d+|row ?(number|names?)?)$"):
        return "the number of the row"
    if says(profile, r"^(true|hidden) "):
        return "the truth of a simulation, which no real portfolio has"
    if is_identifier(profile):
        return "an identifier"
    if profile.is_date and (not profile.is_number or says(profile, "date|start|end|birth")):
        return "a date; to rate by it, work out an age under policies.columns"
    if values.is_period(profile):
        return "a year or period, and the next would be unseen; use premium.year, or derive an age"
    if says(profile, r"^(lat|lon|lng|long|latitude|longitude)$"):
        return "a coordinate; init --auto maps a latitude and a longitude that are both numbers"
    if profile.is_whole and profile.is_unique and len(profile.codes) > 50:
        steps = np.diff(profile.numbers)
        if (steps > 0).all() or np.ptp(profile.known) < 1.5 * len(profile.codes):
            return "a serial number"
    return None


def _as_outcome(profile: ColumnProfile, experience: Experience) -> str | None:
    """What is known only once the claims are, or is set by the tariff itself."""
    is_past = says(profile, PAST)
    if says(profile, RESERVE) and values.spreads_like_costs(profile) and not is_past:
        return "looks like reserves; if the amount leaves them out, add them under policies.columns"
    describes_claim = experience.rows_are_claims and (
        says(profile, ATTRIBUTE) or not profile.is_number or len(profile.texts) <= 12
    )
    is_named = says(profile, _RESULT) or says(profile, CLAIM)
    if describes_claim:
        is_named = says(profile, r"paid|settle|status|closed|severity|large")
    if is_named and not is_past:
        return "looks like a result of the claims or the tariff, which must not be a factor"
    if experience.rows_are_claims:
        return _as_part_of_cost(profile, experience.amount)
    exposure = experience.exposure
    if any(values.gives_claims_away(profile, counts, exposure) for counts in experience.counts):
        return "its values show which rows have claims, so it is a result of them"
    if any(values.is_zero_only_without_claims(profile, own, exposure) for own in experience.counts):
        return "rows with 0 have no claims, so it includes them, or is a matter for premium.cover"
    if is_past or not profile.is_number:
        return None
    is_mostly_none = np.mean(np.nan_to_num(profile.numbers) == 0) > 0.7
    if is_mostly_none and values.spreads_like_costs(profile):
        return "its values look like the costs of another claim type"
    grows = values.grows_with(profile.numbers, exposure) if values.may_be_counts(profile) else False
    is_attribute = says(profile, r"child|kid|driver|\bdrv|convict|point|ticket|violat")
    falls = values.falls_like_claims(profile) and grows is not False and not is_attribute
    # A flag such as "fleet" may go with longer cover too. Counts as common would have some twos.
    is_flag = profile.known.max() == 1 and profile.known.sum() ** 2 > 6 * len(profile.known)
    if falls or (is_mostly_none and grows and not (is_flag and says(profile, "[a-z]{4}"))):
        return "its values look like the counts of another claim type"
    return None


def _as_part_of_cost(profile: ColumnProfile, amount: Floats | None) -> str | None:
    if amount is None:
        return None
    if profile.is_number and says(profile, AMOUNT) and not says(profile, "insured|vehicle|loan"):
        return "looks like a part of the cost, which must not be a factor"
    is_close = profile.is_number and abs(values.rank_correlation(profile.numbers, amount)) > _CLOSE
    if is_close or values.is_banding_of(profile, amount):
        return "its values follow from the amount, so it is a result of the claim"
    return None


def _as_exposure(profile: ColumnProfile, experience: Experience) -> str | None:
    if says(profile, r"(\b|^ln|^log)expo"):
        return "another measure of exposure"
    if (exposure := experience.exposure) is None:
        return None
    closeness = abs(values.rank_correlation(profile.numbers, exposure)) if profile.is_number else 0
    if closeness > _CLOSE or values.is_banding_of(profile, exposure):
        return "its values follow from the exposure"
    if values.is_earned_over(profile, exposure):
        return "its values grow in proportion to the exposure, as an earned premium does"
    return None


def _by_form(profile: ColumnProfile) -> str | None:
    example = profile.unreadable or ""
    if re.match(r"\d\d?[./-]\d\d?[./-]\d{4}", example):
        return "dates in an unclear order; run init with --set policies.dates=day_first"
    if re.fullmatch(r"-?\d{1,3}[.,]\d{3}", example):
        return "numbers with an unclear decimal mark; run init with --set policies.decimal=,"
    return None
