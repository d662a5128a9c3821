"""Tables of relativities whose cells are shaded, and which stand side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, log

import numpy as np

from sparkrate.report.figures import figure
from sparkrate.stats.block import Floats

MOST_ROWS, MOST_COLUMNS = 40, 12  # of a two-way table
_DARKEST = 0.5  # the opacity at a relativity of 2 or a half, and beyond
_HALF_A_PAGE, _PADDING = 55, 1.7  # in letters
_LONG = 14  # rows, past which a narrow table is cut in two


@dataclass(frozen=True)
class Cell:
    """A figure as text. `colour` is CSS, and never comes from the user's data."""

    text: str
    colour: str = ""
    is_bold: bool = False


@dataclass(frozen=True)
class Shaded:
    """A table with a label before each row of cells."""

    caption: str
    titles: Sequence[str]  # the first is that of the labels
    rows: Sequence[tuple[str, Sequence[Cell]]]
    note: str = ""

    @property
    def is_wide(self) -> bool:
        """Whether its columns, each as wide as its longest word, need more than half a page."""
        lines = [self.titles, *([label, *(c.text for c in cells)] for label, cells in self.rows)]
        longest = (
            max(map(len, " ".join(column).split()), default=0)
            for column in zip(*lines, strict=True)
        )
        return sum(letters + _PADDING for letters in longest) > _HALF_A_PAGE


@dataclass(frozen=True)
class Tiles:
    """Tables that stand two to a row, unless they are wide."""

    tables: Sequence[Shaded]


def relativity(
    value: float, *, is_shaded: bool = True, is_sum: bool = False, decimals: int = 3
) -> Cell:
    """Orange above 1 and blue below. An entry that is added has no shade."""
    if is_sum or value != value:
        return Cell(figure(value))
    depth = _DARKEST * min(abs(log(value, 2)), 1) if value else _DARKEST
    colour = f"rgb({'230 130 30' if value > 1 else '60 125 190'} / {depth:.2f})"
    text = f"{value:.{decimals}f}" if value < 100 else f"{value:,.0f}" if value < 1e6 else "over 1m"
    is_shaded &= depth >= 0.005
    return Cell("<0.001" if 0 < value < 0.0005 else text, colour if is_shaded else "")


def in_halves(table: Shaded) -> Iterator[Shaded]:
    """A long and narrow table as two, which stand side by side."""
    if table.is_wide or len(table.rows) <= _LONG:
        yield table
        return
    half = ceil(len(table.rows) / 2)
    yield replace(table, rows=table.rows[:half], note="")
    yield replace(table, rows=table.rows[half:], caption=f"{table.caption}, continued")


def two_way(
    caption: str,
    names: Sequence[str],
    labels: Sequence[Sequence[str]],
    shares: Sequence[Floats],
    cells: np.ndarray,
) -> Shaded:
    """`cells` has an axis for each factor. The factor with the fewest labels goes across.

    Of a factor with too many labels, it keeps those with the largest `shares`.
    """
    across = min(reversed(range(len(names))), key=lambda axis: len(labels[axis]))
    down = [axis for axis in range(len(names)) if axis != across]
    table = np.moveaxis(cells, across, -1).reshape(-1, len(labels[across]))
    sides = list(np.ndindex(*(len(labels[axis]) for axis in down)))
    weights = [np.prod([shares[a][n] for a, n in zip(down, own, strict=True)]) for own in sides]
    rows, columns = largest(np.array(weights), MOST_ROWS), largest(shares[across], MOST_COLUMNS)
    note = ""
    if len(rows) * len(columns) < table.size:
        note = f"{len(rows) * len(columns):,} of {table.size:,} cells, for the largest levels."
    return Shaded(
        caption,
        [
            f"{', '.join(names[axis] for axis in down)} ↓ {names[across]} →",
            *(labels[across][column] for column in columns),
        ],
        [
            (
                ", ".join(labels[axis][n] for axis, n in zip(down, sides[row], strict=True)),
                list(table[row, columns]),
            )
            for row in rows
        ],
        note,
    )


def largest(shares: Floats, most: int) -> list[int]:
    """The places of so many of the largest shares, in their own order."""
    return sorted(np.argsort(-shares, kind="stable")[:most].tolist())
