"""Gives blocks the factors that a search has made from finer ones."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from sparkrate.stats.block import Block, Floats, Integers, code_type, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.surface import Surface


def fine_key(factor: str) -> str:
    """Where a block keeps the codes from which a search starts. No factor can have this name."""
    return f"\0fine {factor}"


@dataclass(frozen=True, eq=False)
class SurfaceCoding:
    """A factor whose value is a surface's relativity. Its codes are bands of that value."""

    surface: Surface
    coordinates: tuple[str, str]  # their keys among a block's values
    cuts: tuple[float, ...]
    keeps_values: bool  # False for zones, which are rated by their codes


@dataclass(frozen=True, eq=False)
class Recoding:
    """`tables` has, for each new factor, the key of the codes that it is made of and their map."""

    tables: dict[str, tuple[str, Integers]] = field(default_factory=dict)
    surfaces: dict[str, SurfaceCoding] = field(default_factory=dict)

    def __call__(self, block: Block) -> Block:
        codes, values = dict(block.codes), dict(block.values)
        for name, (source, table) in self.tables.items():
            codes[name] = table.astype(code_type(int(table.max()) + 1)).take(block.codes[source])
        for name, own in self.surfaces.items():
            found = own.surface.relativities(*(block.values[key] for key in own.coordinates))
            codes[name] = codes_of(found, own.cuts)
            values.pop(number_key(name), None)
            if own.keeps_values:
                values[number_key(name)] = found
        return replace(block, codes=codes, values=values)


def codes_of(values: Floats, cuts: tuple[float, ...]) -> Integers:
    """Each value's band. Missing values come after the last band."""
    codes = np.searchsorted(cuts, values, side="right").astype(code_type(len(cuts) + 2))
    codes[np.isnan(values)] = len(cuts) + 1
    return codes


@dataclass(frozen=True, eq=False)
class RecodedModel(LinearModel):
    """A linear model with bands and groups of its own, such as those that one fold has found."""

    recoding: Recoding = field(default_factory=Recoding)

    @staticmethod
    def of(model: LinearModel, recoding: Recoding) -> RecodedModel:
        own = map(partial(getattr, model), (entry.name for entry in fields(LinearModel)))
        return RecodedModel(*own, recoding=recoding)  # type: ignore[misc]

    def parts(self, block: Block) -> list[Floats]:
        return super().parts(self.recoding(block))
