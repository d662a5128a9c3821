"""The errors that a user can act on, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class SparkrateError(Exception):
    """A failure whose message says what to do. The command exits with status 1."""


class InputError(SparkrateError):
    """A mistake in the spec or the data. The command exits with status 2."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the known ones."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f'Did you mean "{by_lower_case[nearest[0]]}"?'
    if not by_lower_case:
        return "There are none to choose from."
    return f"Choose from {listed(by_lower_case.values(), most=20)}."


def listed(names: Iterable[str], most: int = 5) -> str:
    quoted = [f'"{name}"' for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def counted(number: float, noun: str, plural: str | None = None) -> str:
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"
