"""Numbers and bands as people write them: years without a comma, and never an exponent."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal
from math import isfinite

import numpy as np

from sparkrate.portfolio.levels import MISSING, Factor

_FIRST_YEAR, _LAST_YEAR = 1850, 2150
_SMALLEST_SHARE = 1e-4


def figure(value: float, digits: int = 4) -> str:
    """To so many significant digits, but a large number keeps all of its whole part."""
    if not isfinite(value):
        return "" if value != value else "infinite"
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return f"{Decimal(f'{round(value, 12):z.{digits}g}'):,f}"


def small_share(share: float) -> str:
    """Such as "2.4%", "0.026%" or "under 0.01%"."""
    return "under 0.01%" if abs(share) < _SMALLEST_SHARE else f"{figure(100 * abs(share), 2)}%"


def are_years(values: Iterable[float | None]) -> bool:
    known = [value for value in values if value is not None and value == value]
    return bool(known) and all(_FIRST_YEAR <= value <= _LAST_YEAR for value in known)


def factor_values(values: Iterable[float]) -> list[str]:
    """Values of one numeric factor, which may be a year."""
    values = list(values)
    texts = [figure(value, 6) for value in values]
    return [text.replace(",", "") for text in texts] if are_years(values) else texts


def band_in_words(label: str) -> str:
    """Such as "25 to under 35" for "[25, 35)". Any other label stays as it is."""
    for pattern, words in (
        (r"< (\S+)", r"under \1"),
        (r">= (\S+)", r"\1 and over"),
        (r"\[(\S+), (\S+)\)", r"\1 to under \2"),
    ):
        if found := re.fullmatch(pattern, label):
            return found.expand(words)
    return label


def zone_labels(factor: Factor) -> list[str]:
    """For the levels of a surface, which are stored as bands of its own value."""
    return [
        "no location" if level == MISSING else f"zone {code + 1}"
        for code, level in enumerate(factor.levels)
    ]


def round_values(factor: Factor, count: int) -> list[float]:
    """About so many values of a numeric factor: its ends, and round numbers between them."""
    known = [value for value in factor.values or () if value is not None]
    if len(known) <= count + 2 and factor.cuts is None:
        return known
    low, high = factor.span or (min(known), max(known))
    if high <= low:
        return [low]
    if factor.log and high > 4 * low:
        inner = [float(f"{value:.2g}") for value in np.geomspace(low, high, count)[1:-1]]
    else:
        rough = (high - low) / count
        unit = 10.0 ** np.floor(np.log10(rough))
        step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough)
        if are_years((low, high)):
            step = max(step, 1)
        multiples = np.arange(np.ceil(low / step), high / step)
        inner = [float(f"{step * multiple:.12g}") for multiple in multiples]
    base = (factor.values or ())[factor.base]
    if base is not None and float(f"{base:.4g}") == base:
        inner.append(base)
    return sorted({low, high, *(value for value in inner if low < value < high)})
