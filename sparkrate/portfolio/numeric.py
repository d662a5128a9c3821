"""Numeric factors. Models see the exact values; tables see them, or bands of them, as levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkrate.compute.dataset import Dataset
from sparkrate.errors import InputError, counted
from sparkrate.portfolio.levels import MISSING, Factor, band_labels, spell
from sparkrate.spec import factors as keys
from sparkrate.stats.block import Block, Floats, number_key
from sparkrate.stats.recoding import codes_of

# Up to this many values, each is a level, and rows can still be compressed into cells.
MOST_VALUES = 255
BANDS = 20
# The histogram that places the bands has so many bins each time the distance from the lowest
# value doubles, so neither a large offset nor one outlier crowds the others into one bin.
_BINS_PER_OCTAVE, _OCTAVES = 256, 40


@dataclass(frozen=True)
class ValuesSeen:
    """What the blocks hold of one numeric factor."""

    distinct: Floats  # the lowest, up to one more than MOST_VALUES
    highest: float
    missing: int
    unusable: int

    def __add__(self, other: ValuesSeen) -> ValuesSeen:
        return ValuesSeen(
            np.union1d(self.distinct, other.distinct)[: MOST_VALUES + 1],
            max(self.highest, other.highest),
            self.missing + other.missing,
            self.unusable + other.unusable,
        )

    @staticmethod
    def of(values: Floats, *, log: bool) -> ValuesSeen:
        known = values[~np.isnan(values)] + 0.0
        unusable = np.count_nonzero(np.isinf(known) | (log & (known <= 0)))
        highest = float(known.max(initial=-np.inf))
        return ValuesSeen(
            np.unique(known)[: MOST_VALUES + 1], highest, len(values) - len(known), int(unusable)
        )


def code_numbers(
    blocks: Dataset[Block], given: Mapping[str, tuple[str, keys.FactorSpec]], label: str
) -> tuple[Dataset[Block], dict[str, Factor]]:
    """`given` has each factor's column and keys. Its base is left for the experience to settle."""
    logs = {name: options.numeric == "log" for name, (_, options) in given.items()}
    seen_by_factor = blocks.sum(
        lambda block: {n: ValuesSeen.of(block.values[number_key(n)], log=logs[n]) for n in logs}
    )
    factors = {}
    for name, (column, options) in given.items():
        seen = seen_by_factor[name]
        _check(seen, f'{label}: column "{column}"', name, log=logs[name])
        values, span = seen.distinct.tolist(), (float(seen.distinct[0]), seen.highest)
        cuts, levels = values[1:], [spell(value) for value in values]
        if len(values) > MOST_VALUES:
            cuts, values = _bands(blocks, number_key(name), span)
            levels = band_labels(cuts)
        factors[name] = Factor(
            name,
            column,
            (*levels, MISSING) if seen.missing else tuple(levels),
            0,
            tuple(cuts),
            values=(*values, None) if seen.missing else tuple(values),
            span=span,
            log=logs[name],
            splines=options.spline or 0,
        )
    exact = {name for name in given if len(seen_by_factor[name].distinct) <= MOST_VALUES}
    return blocks.map(partial(_coded, factors=factors, exact=exact)), factors


def _coded(block: Block, factors: Mapping[str, Factor], exact: set[str]) -> Block:
    codes = {n: codes_of(block.values[number_key(n)], f.cuts or ()) for n, f in factors.items()}
    dropped = set(map(number_key, exact))
    values = {name: column for name, column in block.values.items() if name not in dropped}
    return replace(block, codes=block.codes | codes, values=values)


def _check(seen: ValuesSeen, place: str, name: str, *, log: bool) -> None:
    if not len(seen.distinct):
        raise InputError(f"{place} has no values. Take {name} out of factors.")
    if seen.unusable:
        example = seen.highest if np.isinf(seen.highest) else seen.distinct[0]
        what = "without a finite log" if log else "without bound"
        raise InputError(
            f"{place} has {counted(seen.unusable, 'value')} {what}, such as {example:g}. Correct "
            f"them, list them under policies.missing, or give factors.{name} bands."
        )


def _bands(blocks: Dataset[Block], key: str, span: tuple[float, float]) -> tuple[list, list]:
    """Round cuts that share out the exposure evenly, and each band's mean value."""
    low, width, bins = span[0], span[1] - span[0], _BINS_PER_OCTAVE * _OCTAVES

    def histogram(block: Block) -> Floats:
        known = ~np.isnan(block.values[key])
        place = np.maximum((block.values[key][known] - low) / width, 2.0**-_OCTAVES)
        index = np.minimum((np.log2(place) + _OCTAVES) * _BINS_PER_OCTAVE, bins - 1).astype(int)
        return np.bincount(index, block.values["exposure"][known], bins).astype(float)

    below = np.cumsum(blocks.sum(histogram))
    ends = np.unique(np.searchsorted(below, below[-1] * (np.arange(1, BANDS) / BANDS - 1e-9))) + 1
    edges = low + width * 2 ** (np.minimum(ends, bins - 1) / _BINS_PER_OCTAVE - _OCTAVES)
    gaps = np.diff([low, *edges, span[1]])
    nearest = np.maximum(np.minimum(gaps[:-1], gaps[1:]), width * 1e-12)
    digits = np.ceil(-np.log10(nearest / 2)).astype(int).tolist()
    cuts = sorted({round(float(edge), places) for edge, places in zip(edges, digits, strict=True)})

    def moments(block: Block) -> Floats:
        codes, exposure = codes_of(block.values[key], tuple(cuts)), block.values["exposure"]
        above = np.nan_to_num(block.values[key] - low)
        return np.array(
            [np.bincount(codes, w, len(cuts) + 2) for w in (exposure, exposure * above)], float
        )

    exposure, total = blocks.sum(moments)[:, :-1]
    means = np.divide(total, exposure, out=np.array([low, *cuts]) - low, where=exposure > 0)
    return cuts, (low + means).tolist()
