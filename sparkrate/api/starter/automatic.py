"""Chooses the factors for `init --auto`. The search weighs each, so few need be left out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sparkrate.api.starter.exclusions import Experience, objection_to
from sparkrate.api.starter.factors import Choice, is_code, unreadable_numbers
from sparkrate.api.starter.names import LATITUDE, LONGITUDE, says
from sparkrate.portfolio.encoder import MOST_LEVELS
from sparkrate.portfolio.profiles import ColumnProfile

MOST_FACTORS = 50
_LEAST_ROWS_A_VALUE = 3
_MANY_CODES = 50


def choose_automatic_factors(
    profiles: Sequence[ColumnProfile], experience: Experience, *, is_complete: bool
) -> tuple[list[Choice], dict[str, str]]:
    """Returns the factors, and the reason why each other column is none.

    Unless the profiles are complete, the rows that they did not see may have further values.
    """
    chosen: list[Choice] = []
    left_out = {}
    latitude, longitude = (
        _coordinate(profiles, *own) for own in ((LATITUDE, 90), (LONGITUDE, 360))
    )
    if latitude and longitude and latitude is not longitude:
        profiles = [own for own in profiles if own is not latitude and own is not longitude]
    else:
        latitude = None
    for profile in profiles:
        is_measure = (
            profile.is_number and len(np.unique(profile.known)) > 2 and not is_code(profile)
        )
        objection = objection_to(profile, experience)
        if reason := objection or (None if is_measure else _too_many_values(profile, is_complete)):
            left_out[profile.name] = reason
        elif len(chosen) >= MOST_FACTORS:
            left_out[profile.name] = f"{MOST_FACTORS} factors are enough for a start"
        else:
            chosen.append(Choice(profile, searched="bands" if is_measure else "groups"))
        if not (latitude or is_measure or objection or len(chosen) >= MOST_FACTORS) and _has_ranges(
            profile
        ):
            left_out.pop(profile.name, None)
            chosen.append(Choice(profile, searched="bands", suffix="_range"))
    return [*chosen, *([Choice(latitude, longitude=longitude)] if latitude else [])], left_out


def _has_ranges(profile: ColumnProfile) -> bool:
    """Numbered codes that are close, as postcodes can be, often stand for like risks."""
    return profile.is_number and len(np.unique(profile.known)) > _MANY_CODES


def _coordinate(profiles: Sequence[ColumnProfile], name: str, most: int) -> ColumnProfile | None:
    """The first column with such a name that holds degrees, apart from a few bad values."""
    for profile in profiles:
        if profile.is_number and len(profile.known) and says(profile, name):
            is_degrees = np.mean(np.abs(profile.known) <= most) > 0.95
            if is_degrees and len(np.unique(profile.known)) > 2:
                return profile
    return None


def _too_many_values(profile: ColumnProfile, is_complete: bool) -> str | None:
    values = len(profile.texts)
    if values > 50 and (reason := unreadable_numbers(profile)):
        return reason
    if values > max(50, len(profile.codes) / _LEAST_ROWS_A_VALUE):
        return f"{values:,} values, so few rows share one"
    if values > MOST_LEVELS / (1 if is_complete else 2):
        return f"{values:,} values; work out a coarser column under policies.columns"
    return None
