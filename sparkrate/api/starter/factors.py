"""Guesses which columns can be rating factors, and bands those that are numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, log10
from typing import Literal

import numpy as np

from sparkrate.api.starter.exclusions import Experience, objection_to
from sparkrate.api.starter.names import says
from sparkrate.errors import counted
from sparkrate.portfolio.profiles import ColumnProfile
from sparkrate.stats.block import Floats

MOST_LEVELS = 50
MOST_FACTORS = 25
MOST_NUMBERS_AS_LEVELS = 12
BANDS = 6
CLAIMS_PER_PARAMETER = 10
_CODE = r"code|\bzip|\bplz\b|zone|region|area|district|territory|make|model|type"


@dataclass(frozen=True)
class Choice:
    """A column as a rating factor, with the cuts of its bands if it has any."""

    profile: ColumnProfile
    cuts: list[float] | None = None
    searched: Literal["bands", "groups"] | None = None  # what a search is to find for it
    longitude: ColumnProfile | None = None  # for a surface, whose profile is the latitude
    suffix: str = ""  # of its name, if the column gives another factor too

    @property
    def numbers(self) -> list[ColumnProfile]:
        """Its columns that are read as numbers."""
        if self.longitude:
            return [self.profile, self.longitude]
        return [self.profile] if self.cuts or self.searched == "bands" else []

    @property
    def levels(self) -> int:
        return len(self.cuts) + 1 if self.cuts else len(self.profile.texts)


def choose_factors(
    profiles: Sequence[ColumnProfile], experience: Experience, claims: float
) -> tuple[list[Choice], dict[str, str]]:
    """Returns the factors, and the reason why each other column is none."""
    chosen: list[Choice] = []
    left_out = {}
    room = max(15, claims / CLAIMS_PER_PARAMETER)
    for profile in profiles:
        choice = Choice(profile, cuts_for(profile.known) if _is_measure(profile) else None)
        if reason := objection_to(profile, experience) or _too_many_levels(choice):
            left_out[profile.name] = reason
        elif len(chosen) == MOST_FACTORS:
            left_out[profile.name] = f"{MOST_FACTORS} factors are enough for a start"
        elif choice.levels - 1 > room:
            left_out[profile.name] = f"{counted(claims, 'claim')} are too few for more levels"
        else:
            chosen.append(choice)
            room -= choice.levels - 1
    return chosen, left_out


def cuts_for(numbers: Floats) -> list[float]:
    """Returns round numbers that part the rows about evenly. No band is empty."""
    ordered = np.sort(numbers)
    # Where one value, such as 0 for none, has most rows, the others still get bands.
    values, rows = np.unique(ordered, return_counts=True)
    thinned = np.repeat(values, np.minimum(rows, max(1, len(ordered) // BANDS)))
    even = np.quantile(thinned, np.arange(BANDS + 1) / BANDS, method="higher")
    cuts: list[float] = []
    for before, cut, after in zip(even, even[1:], even[2:], strict=False):
        cut = rounded(float(cut), min(cut - before, after - cut) / 4)
        below = np.searchsorted(ordered, [cuts[-1] if cuts else -np.inf, cut])
        if below[0] < below[1] < len(ordered):
            cuts.append(cut)
    return cuts or [float(values[-1])]


def rounded(value: float, slack: float) -> float:
    """Returns the roundest number within `slack` of the value."""
    top = floor(log10(abs(value))) + 1 if value else 0
    for power in range(top, top - 6, -1):
        for step in (10.0**power, 5 * 10.0 ** (power - 1)):
            if abs((near := round(value / step) * step) - value) <= slack:
                return float(f"{near:.10g}")
    return value


def _is_measure(profile: ColumnProfile) -> bool:
    is_varied = profile.is_number and len(np.unique(profile.known)) > MOST_NUMBERS_AS_LEVELS
    return is_varied and not is_code(profile)


def is_code(profile: ColumnProfile) -> bool:
    """Whether its numbers name things, and measure nothing."""
    has_zeros = any(re.match(r"0\d", text) for text in profile.texts)
    return has_zeros or (says(profile, _CODE) and profile.is_whole)


def unreadable_numbers(profile: ColumnProfile) -> str | None:
    example = profile.unreadable
    if len(profile.known) > 0.95 * len(profile.codes) and example and not says(profile, _CODE):
        return f'numbers, but for values such as "{example[:40]}"; correct those'
    return None


def _too_many_levels(choice: Choice) -> str | None:
    if choice.levels <= MOST_LEVELS:
        return None
    advice = f"{choice.levels:,} values; give it groups: auto, or run init with --auto"
    return unreadable_numbers(choice.profile) or advice
