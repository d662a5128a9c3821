"""A search may make several factors of one in the spec. Tables and warnings speak of it once."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from sparkrate.portfolio.levels import Factor


def origin_of(factor: Factor) -> str:
    """The factor's key in the spec."""
    return factor.made_of or factor.name


def by_origin(factors: Iterable[Factor], preferred: Collection[str] = ()) -> dict[str, Factor]:
    """One factor for each key of the spec.

    It is one of those named in `preferred`, else the one with the key's own name, else the finest.
    """
    made: dict[str, list[Factor]] = {}
    for factor in factors:
        made.setdefault(origin_of(factor), []).append(factor)
    return {
        origin: max(own, key=lambda one: (one.name in preferred, one.made_of is None, len(one)))
        for origin, own in made.items()
    }
