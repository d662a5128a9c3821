"""What a search finds."""

from __future__ import annotations

from dataclasses import dataclass, field

from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.surface import Surface


@dataclass(frozen=True, eq=False)
class Merging:
    """A factor's levels, merged into fewer. `groups` has the new level of each, from 0.

    A factor with `groups: auto` has one more entry, for the values that the fit did not see.
    """

    factor: str
    groups: Integers

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1


@dataclass(frozen=True)
class Table:
    """A term of one or two merged factors, and the spread that `shrink` is to give it."""

    axes: tuple[Merging, ...]
    spread: float


@dataclass(frozen=True, eq=False)
class Map:
    """A surface, and bands of its relativity with the mean relativity in each."""

    surface: Surface
    cuts: tuple[float, ...]
    means: Floats
    is_zoned: bool


@dataclass(frozen=True)
class PairTrial:
    """How one pair of factors fared. Gains are in units of the deviance over the dispersion."""

    gain: float
    validated_gain: float | None = None  # for those that were near enough to be validated


@dataclass
class Structure:
    """The searched terms that a candidate keeps. Those that it drops are only in the gains."""

    tables: dict[str, Table] = field(default_factory=dict)  # by factor
    pairs: dict[tuple[str, str], Table] = field(default_factory=dict)
    maps: dict[str, Map] = field(default_factory=dict)
    gains: dict[str, float] = field(default_factory=dict)  # of every searched factor
    trials: dict[tuple[str, str], PairTrial] = field(default_factory=dict)
