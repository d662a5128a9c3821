"""Reads the export's tables of relativities into arrays. A numeric factor is read at round values.

Nothing here looks at a model, so the report cannot show other rates than the export has.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.report.figures import factor_values, round_values
from sparkrate.stats.block import Floats
from sparkrate.tariff.export.axes import Axis
from sparkrate.tariff.export.tables import RatingTables, Table, powers_of

_LEGIBLE = 100


@dataclass(frozen=True)
class RateTable:
    """The entries of each product, with an axis for each factor and a place for each label."""

    factors: list[Factor]
    labels: list[list[str]]
    entries: dict[str, Floats]

    @property
    def is_flat(self) -> bool:
        return all(np.allclose(own, 1, rtol=0, atol=1e-9) for own in self.entries.values())

    @property
    def title(self) -> str:
        return " by ".join(factor.name for factor in self.factors)


@dataclass(frozen=True)
class _Place:
    label: str
    row: int  # of the axis
    distance: float = 0.0  # from the origin of that row's polynomial


def rate_table(tables: RatingTables, table: Table) -> RateTable:
    axes, sums = table.axes, {rate.name for rate in tables.recipe.products if rate.is_sum}
    places = [_places(axis, 10 if len(axes) == 1 else 5) for axis in axes]
    powers, entries = powers_of(axes), {}
    is_polynomial = any(axis.is_numeric for axis in axes)
    for name, first in table.columns.items():
        stored = np.array([row[first : first + len(powers)] for row in table.rows], float)
        stored = stored.reshape(*(len(axis.rows) for axis in axes), len(powers))
        values = []
        for cell in product(*places):
            distances = [own.distance for own, a in zip(cell, axes, strict=True) if a.is_numeric]
            weights = np.prod(np.power(distances, powers), axis=1)
            values.append(stored[tuple(own.row for own in cell)] @ weights)
        found = np.reshape(values, list(map(len, places)))
        entries[name] = np.exp(found) if is_polynomial and name not in sums else found
    labels = [[place.label for place in own] for own in places]
    return RateTable([axis.factor for axis in axes], labels, entries)


def make_legible(rates: Sequence[RateTable], sums: Collection[str]) -> list[str]:
    """Moves a constant out of each numeric interaction that would be unreadable, and says which.

    An interaction is 1 where its numeric factor is 0. For calendar years, its entries may then be
    in the billions, and those of the other factor as tiny. Every policy's product stays the same.
    """
    by_factors, notes = {tuple(own.name for own in table.factors): table for table in rates}, []
    for names, table in by_factors.items():
        numeric = [axis for axis, own in enumerate(table.factors) if own.values is not None]
        if len(numeric) != 1:
            continue
        (axis,) = numeric
        if (other := by_factors.get(names[:axis] + names[axis + 1 :])) is None:
            continue
        own = {name: entries for name, entries in table.entries.items() if name not in sums}
        firsts = {name: entries.take(0, axis) for name, entries in own.items()}
        if all(((first > 1 / _LEGIBLE) & (first < _LEGIBLE)).all() for first in firsts.values()):
            continue
        for name, first in firsts.items():
            table.entries[name] = own[name] / np.expand_dims(first, axis)
            other.entries[name] = np.multiply(other.entries.get(name, 1.0), first)
        place = f"{names[axis]} {table.labels[axis][0]}"
        notes.append(
            f"The relativities of {other.title} are those at {place}. The export has them at 0, "
            "and its tables multiply to the same rates."
        )
    return notes


def _places(axis: Axis, count: int) -> list[_Place]:
    if not axis.is_numeric:
        return [_Place(row.label, number) for number, row in enumerate(axis.rows)]
    values, places = round_values(axis.factor, count), []
    for value, label in zip(values, factor_values(values), strict=True):
        number = int(np.searchsorted(axis.knots, value, "right"))
        origin = axis.rows[number].origin
        assert origin is not None
        places.append(
            _Place(label, number, np.log(value / origin) if axis.factor.log else value - origin)
        )
    if MISSING in axis.factor.levels:
        places.append(_Place(MISSING, len(axis.rows) - 1))
    return places
