"""The fine bands from which a search starts. They depend on the policies, never on their claims."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkrate.compute.dataset import Dataset
from sparkrate.errors import InputError, counted
from sparkrate.portfolio.levels import MISSING, Factor, band_labels
from sparkrate.stats.block import Block, Floats, Integers, number_key
from sparkrate.stats.recoding import codes_of, fine_key
from sparkrate.stats.surface import Range, is_within

MOST_FINE_BANDS = 128
_LEAST_SHARE, _LEAST_ROWS = 2e-4, 10  # in a fine band
_FINEST_PARTS = 5
_MOST_COUNTED = 2**14
# A place is out of reach if it lies further from the middle 90% than this many times their extent.
_REACH, _LEAST_REACH = 1.5, 2.0


@dataclass(frozen=True)
class Location:
    """A factor with coordinates. Each is a fine factor of even bands, and keeps its numbers."""

    axes: tuple[str, str]  # the names of those two factors
    span: tuple[Range, Range]
    reach: tuple[Range, Range]

    @property
    def number_keys(self) -> tuple[str, str]:
        return number_key(fine_key(self.axes[0])), number_key(fine_key(self.axes[1]))


def axes_of(location: str) -> tuple[str, str]:
    return f"{location} latitude", f"{location} longitude"


@dataclass(frozen=True)
class ValueCounts:
    """The rows for each finite value. Where there are many, their last bits are dropped.

    How many are dropped depends only on the values, so any partitioning gives the same counts.
    """

    values: Floats
    rows: Integers
    missing: int
    dropped_bits: int = 0

    @staticmethod
    def of(values: Floats) -> ValueCounts:
        distinct, rows = np.unique(values[np.isfinite(values)] + 0.0, return_counts=True)
        return ValueCounts(distinct, rows, int(np.isnan(values).sum()))._merged()

    def __add__(self, other: ValueCounts) -> ValueCounts:
        return ValueCounts(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.rows, other.rows]),
            self.missing + other.missing,
            max(self.dropped_bits, other.dropped_bits),
        )._merged()

    def quantile(self, share: float) -> float:
        return float(self.values[np.searchsorted(np.cumsum(self.rows), share * self.rows.sum())])

    def _merged(self) -> ValueCounts:
        order, bits = np.argsort(self.values, kind="stable"), self.dropped_bits
        exact = self.values[order].view(np.int64)
        while np.count_nonzero(np.diff(exact >> bits)) >= _MOST_COUNTED:
            bits += 2
        values = ((exact >> bits) << bits).view(np.float64) + 0.0
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
        rows = np.add.reduceat(self.rows[order], starts) if len(starts) else self.rows
        return ValueCounts(values[starts], rows, self.missing, bits)


def fine_cuts(counts: ValueCounts) -> list[float]:
    """Cuts at round numbers. Where there are too many values, bands are finest in the tails."""
    cuts, steps = _roundest(counts.values[:-1], counts.values[1:])
    rows = int(counts.rows.sum())
    below = np.cumsum(counts.rows)[:-1] / rows
    order = np.lexsort((-counts.rows[1:], -steps))
    least = min(max(_LEAST_SHARE, _LEAST_ROWS / rows), 0.05)
    for width in (0.0, *np.geomspace(0.002, 0.05, 12)):
        gaps = np.maximum(least, width * np.sqrt(4 * below * (1 - below)))
        taken = [(0.0, float(counts.values[0])), (1.0, float(counts.values[-1]))]
        for share, cut, step, gap in np.c_[below, cuts, steps, gaps][order].tolist():
            after = bisect_left(taken, (share, cut))
            (low_share, low), (high_share, high) = taken[after - 1 : after + 1]
            # With values to spare, an odd number is not worth squeezing in between round ones.
            is_round = not width or step * _FINEST_PARTS >= min(cut - low, high - cut)
            if is_round and min(share - low_share, high_share - share) >= gap:
                taken.insert(after, (share, cut))
                if len(taken) > MOST_FINE_BANDS + 1:
                    break
        else:
            break
    return [cut for _, cut in taken[1:-1]][: MOST_FINE_BANDS - 1]


def roundness_costs(cuts: Sequence[float]) -> Floats:
    """From 0 for the roundest of these cuts, to 1 for the usual ones."""
    values = np.array(cuts, float)
    steps = _roundest(np.nextafter(values, -np.inf), values)[1]
    return np.clip(1 - np.log10(steps / np.quantile(steps, 0.25)), 0, 1) if cuts else values


def _roundest(lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
    """The roundest number above each low and up to its high, and its step: 1, 5, 10, 50 ..."""
    cuts, steps = highs.copy(), np.full(len(highs), 1e-300)
    sizes = np.abs(np.concatenate([lows, highs]))
    # The finest step goes by the usual size, which a mark for "no data" such as 3.4e38 cannot move.
    logs = np.log10(sizes[sizes > 0]) if sizes.any() else np.zeros(1)
    for power in range(max(int(np.median(logs)) - 17, -300), min(int(logs.max()) + 2, 308)):
        for digit in (1, 5):
            step = digit * 10.0**power
            with np.errstate(over="ignore"):
                wholes = np.floor(highs / step) * digit, np.rint(highs / step) * digit
            for whole in wholes:
                near = whole * 10.0**power if power >= 0 else whole / 10.0**-power
                fits = (near > lows) & (near <= highs)
                cuts[fits], steps[fits] = near[fits] + 0.0, step
    return cuts, steps


def code_finely(
    blocks: Dataset[Block],
    bands: Mapping[str, str],
    locations: Mapping[str, tuple[str, str]],
    grouped: Collection[str],
    label: str,
) -> tuple[Dataset[Block], dict[str, Factor], dict[str, Location], list[str]]:
    """`bands` has the column of each factor with `bands: auto`, and `locations` its two columns.

    `grouped` are those with `groups: auto`, whose codes only move to their fine keys.
    Returns the blocks with the fine codes, those factors, the locations, and warnings.
    """
    columns, factors, places, warnings = dict(bands), {}, {}, []
    for name, own in locations.items():
        columns |= dict(zip(axes_of(name), own, strict=True))
    counts = blocks.sum(partial(_count, names=list(columns))) if columns else {}
    for name, column in columns.items():
        if not len(counts[name].values):
            raise InputError(f'{label}: column "{column}" has no values. Take it out of factors.')
    for name, column in bands.items():
        cuts = fine_cuts(counts[name]) or [float(counts[name].values[0])]
        factors[name] = _banded(name, column, cuts, has_missing=counts[name].missing > 0)
    for name, own in locations.items():
        axes = axes_of(name)
        reach = _reach_of([counts[axis] for axis in axes])
        located = Location(axes, reach, reach)
        ends, tally = blocks.reduce(partial(_extent, location=located), _merge_extents)
        if not np.isfinite(ends).all():
            raise InputError(
                f'{label}: no row has both "{own[0]}" and "{own[1]}". Take {name} out of factors.'
            )
        south, north, west, east = (ends * [1, -1, 1, -1]).tolist()
        span = ((south, max(north, south + 1e-3)), (west, max(east, west + 1e-3)))
        places[name] = replace(located, span=span)
        for axis, column, (low, high) in zip(axes, own, span, strict=True):
            cuts = np.linspace(low, high, MOST_FINE_BANDS + 1)[1:-1].round(8).tolist()
            factors[axis] = _banded(axis, column, cuts, has_missing=bool(tally.any()))
        if far := int(tally[1]):
            warnings.append(
                f"{name}: {counted(far, 'row')} at 0, 0 or far from all the others, outside "
                f"latitudes {reach[0][0]:.4g} to {reach[0][1]:.4g} and longitudes "
                f"{reach[1][0]:.4g} to {reach[1][1]:.4g}, counted as having no location. If their "
                "coordinates are wrong or swapped, correct them."
            )
    blocks = blocks.map(partial(_coded, factors=factors, locations=places, grouped=list(grouped)))
    return blocks, factors, places, warnings


def _banded(name: str, column: str, cuts: list[float], *, has_missing: bool) -> Factor:
    levels = band_labels(cuts) + ([MISSING] if has_missing else [])
    return Factor(name, column, tuple(levels), 0, tuple(cuts))


def _count(block: Block, names: Sequence[str]) -> dict[str, ValueCounts]:
    return {name: ValueCounts.of(block.values[number_key(fine_key(name))]) for name in names}


def _reach_of(counts: Sequence[ValueCounts]) -> tuple[Range, Range]:
    middles = []
    for own in counts:
        placed = own.values != 0 if (own.values != 0).any() else slice(None)
        own = replace(own, values=own.values[placed], rows=own.rows[placed])
        middles.append((own.quantile(0.05), own.quantile(0.95)))
    margin = max(_LEAST_REACH, *(_REACH * (high - low) for low, high in middles))
    first, second = ((round(low - margin, 2), round(high + margin, 2)) for low, high in middles)
    return first, second


def _extent(block: Block, location: Location) -> tuple[Floats, Integers]:
    """The least of each coordinate and of its negative; the rows without any, and out of reach."""
    latitude, longitude = (block.values[key] for key in location.number_keys)
    is_near = is_within(location.reach, latitude, longitude)
    is_missing = np.isnan(latitude) | np.isnan(longitude)
    ends = [
        (sign * own[is_near]).min(initial=np.inf)
        for own in (latitude, longitude)
        for sign in (1, -1)
    ]
    return np.array(ends), np.array([is_missing.sum(), (~is_near & ~is_missing).sum()])


def _merge_extents(
    left: tuple[Floats, Integers], right: tuple[Floats, Integers]
) -> tuple[Floats, Integers]:
    return np.minimum(left[0], right[0]), left[1] + right[1]


def _coded(
    block: Block,
    factors: Mapping[str, Factor],
    locations: Mapping[str, Location],
    grouped: Sequence[str],
) -> Block:
    codes = {fine_key(name) if name in grouped else name: own for name, own in block.codes.items()}
    values = dict(block.values)
    numbers = {name: values.pop(number_key(fine_key(name))) for name in factors}
    for location in locations.values():
        is_near = is_within(location.reach, *(numbers[axis] for axis in location.axes))
        for axis, key in zip(location.axes, location.number_keys, strict=True):
            values[key] = numbers[axis] = np.where(is_near, numbers[axis], np.nan)
    for name, factor in factors.items():
        codes[fine_key(name)] = codes_of(numbers[name], factor.cuts or ())
    return replace(block, codes=codes, values=values)
