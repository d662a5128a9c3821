"""What all charts share: their look, their margins, and labels that stay text."""

from __future__ import annotations

import io
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sparkrate.markup import shortened
from sparkrate.report.figures import are_years, figure

BLUE, ORANGE, GREY, PALE = "#1f4e79", "#d9730d", "#6b7480", "#dfe4ea"
SERIES = (BLUE, ORANGE, "#2a9d8f", "#8e5ea2", "#b23a48", GREY)
WIDE, HALF = 7.4, 3.7  # inches
MOST_LABELS = 40
_LETTER = 0.068  # the width of one, in inches
_MAP_HEIGHT, _MAP_KEY = 4.2, 1.5  # the most that a map takes, and the width of its legend
_LEFT, _TOP, _BOTTOM = 0.72, 0.56, 0.46
_STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "text.parse_math": False,
    "text.usetex": False,
    "text.color": "#1c2430",
    "svg.fonttype": "none",
    "svg.hashsalt": "sparkrate",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": "#aab2bd",
    "axes.labelcolor": GREY,
    "axes.axisbelow": True,
    "grid.color": "#eceff3",
    "xtick.color": "#aab2bd",
    "xtick.labelcolor": "#1c2430",
    "ytick.major.size": 0,
    "ytick.labelcolor": "#1c2430",
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        yield


class Chart(Figure):
    """It shows in a notebook without pyplot, which would also keep it alive."""

    def svg(self) -> str:
        text = io.StringIO()
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        with styled():
            self.savefig(text, format="svg", metadata=blank)
        svg = re.sub(r"<defs>\s*<style.*?</defs>", "", text.getvalue(), count=1, flags=re.S)
        # Several share a page, so they keep only the ids that are referred to.
        svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
        return re.sub(r"<[^>]+>\s*", _compact, svg)

    def _repr_html_(self) -> str:
        return self.svg()


class Canvas:
    """Margins are worked out here, since Matplotlib's own layout draws everything twice."""

    def __init__(self, width: float = WIDE) -> None:
        self.figure, self.is_wide = Chart(figsize=(width, 3), facecolor="white"), width > 5
        self.axes: Axes = self.figure.add_axes((0, 0, 1, 1))
        self.height = 1.95
        self._width, self._bottom, self._right, self._title = width, _BOTTOM, 0.12, ""
        self._extra: list[Any] = []
        self.axes.grid(axis="y")
        for axis in (self.axes.xaxis, self.axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(lambda value, _: number(value))

    def describe(self, title: str, across: str, up: str) -> None:
        self._title = shortened(title, int(self._width * 12.5))
        self.axes.set_xlabel(shortened(across, int(self._width * 12.5)))
        self.axes.set_ylabel(up)

    def levels(self, labels: Sequence[Any]) -> np.ndarray:
        """Their places. Labels that would collide are wrapped, slanted or thinned out."""
        places, room = np.arange(len(labels)), self._width - _LEFT - 0.6
        step = -(-len(labels) // (MOST_LABELS if self.is_wide else 14))
        texts = [shortened(label, 24) for label in list(labels)[::step]]
        longest = max(map(len, texts)) * _LETTER
        slant: dict[str, Any] = {}
        letters = int((room / len(texts) - 0.05) / _LETTER)
        whole = [shortened(label, 60) for label in list(labels)[::step]]
        if lines := _on_two_lines(whole, letters):
            texts = lines
            self._bottom += 0.14 * any("\n" in line for line in lines)
        else:
            angle = 40 if room / len(texts) > 0.22 and longest < 1.1 else 90
            slant = {"rotation": angle, "ha": "right", "va": "center", "rotation_mode": "anchor"}
            self._bottom += max(longest * np.sin(np.radians(angle)) - 0.1, 0)
        self.axes.set_xticks(places[::step], texts, parse_math=False, **slant)
        self.axes.set_xlim(-0.6, len(labels) - 0.4)
        return places

    def phrases(self, labels: Sequence[str]) -> np.ndarray:
        """As `levels`, for labels of several words, which may take three lines in small type."""
        lines = [textwrap.wrap(label, 10, break_long_words=False) for label in labels]
        room = (self._width - _LEFT - self._right) / len(labels)
        if any(len(own) > 3 or max(map(len, own)) * 0.85 * _LETTER > room for own in lines):
            return self.levels(labels)
        places = np.arange(len(labels))
        self.axes.set_xticks(places, list(map("\n".join, lines)), parse_math=False, size=7.5)
        self._bottom += 0.1
        self.axes.set_xlim(-0.6, len(labels) - 0.4)
        return places

    def values_across(self, values: Sequence[float | None]) -> None:
        """Suits the ticks to a numeric factor with these values: years are whole, and plain."""
        known, axis = [value for value in values if value is not None], self.axes.xaxis
        is_year = are_years(known)
        if is_year or all(float(value).is_integer() for value in known):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        if is_year:
            axis.set_major_formatter(lambda value, _: f"{value:.6g}")

    def bars_behind(self, places: Any, heights: Any, label: str, width: float = 0.72) -> None:
        """On a scale of their own, in the lower part of the chart."""
        behind, heights = self.axes.twinx(), np.nan_to_num(np.asarray(heights, float))
        if len(heights) > MOST_LABELS:
            self._extra.append(behind.fill_between(places, heights, step="mid", color=PALE, lw=0))
        else:
            self._extra.append(behind.bar(places, heights, width, color=PALE))
        self._extra[-1].set_label(label)
        self.axes.grid(False)  # it would cross the bars
        top = float(heights.max()) or 1.0
        ticks = [tick for tick in MaxNLocator(2).tick_values(0, top) if 0 <= tick <= 1.3 * top]
        behind.set_yticks(ticks, [number(tick) for tick in ticks], color=GREY)
        behind.set_ylim(0, top * 2.6)
        self.axes.set_zorder(1)
        self.axes.patch.set_visible(False)
        self._right = 0.6

    def rule(self, height: float) -> None:
        self.axes.axhline(height, color=GREY, lw=0.7, zorder=1)

    def percent(self, *which: str) -> None:
        for axis in which:
            getattr(self.axes, f"{axis}axis").set_major_formatter(
                lambda x, _: f"{figure(100 * x, 6)}%"
            )

    def as_map(self, shrink: float, key: Sequence[tuple[str, Any]]) -> None:
        """Gives a mile one length both ways, where a unit across is `shrink` of a unit up.

        `key` has each label and colour of the legend, which stands beside the map.
        """
        axes, self._right = self.axes, _MAP_KEY
        shape = np.ptp(axes.get_ylim()) / (np.ptp(axes.get_xlim()) * shrink)
        room = self._width - _LEFT - self._right
        self.height = float(np.clip(room * shape, self.height, _MAP_HEIGHT))
        axes.set_aspect(1 / shrink, anchor="W")
        axes.grid(False)
        axes.xaxis.set_major_locator(
            MaxNLocator(int(np.clip(6 / shape, 1, 6)), steps=[1, 2, 5, 10])
        )
        axes.yaxis.set_major_locator(
            MaxNLocator(int(np.clip(8 * shape, 1, 6)), steps=[1, 2, 5, 10])
        )
        shown = key[:: -(-len(key) // int(self.height / 0.19 - 1))]
        handles = [Patch(color=colour, label=label) for label, colour in shown]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        axes.legend(handles=handles, title="relativity", alignment="left", frameon=False, **place)

    def finished(self) -> Chart:
        handles = [*self.axes.get_legend_handles_labels()[0], *self._extra]
        labels = [handle.get_label() for handle in handles]
        across = max(
            int((self._width - 0.2) / (max(map(len, labels), default=1) * _LETTER + 0.4)), 1
        )
        if sum(len(label) * _LETTER + 0.4 for label in labels) < self._width:
            across = max(len(labels), 1)
        top = _TOP + 0.17 * max(-(-len(labels) // across) - 1, 0)
        whole = self.height + top + self._bottom
        self.figure.set_size_inches(self._width, whole)
        inner = (self._width - _LEFT - self._right) / self._width
        for axes in self.figure.axes:
            axes.set_position(
                (_LEFT / self._width, self._bottom / whole, inner, self.height / whole)
            )
        drawn = self.axes.get_position().width  # a map may be narrower than its room
        self.axes.yaxis.set_label_coords(-0.55 / (drawn * self._width), 0.5)
        left = 0.03 / self._width
        self.figure.text(left, 1 - 0.17 / whole, self._title, weight="bold", size=9)
        if handles:
            self.figure.legend(
                handles,
                labels,
                loc="upper left",
                bbox_to_anchor=(left, 1 - 0.27 / whole),
                ncols=across,
                frameon=False,
                borderpad=0,
                borderaxespad=0,
                handlelength=1.3,
                handletextpad=0.5,
                columnspacing=1.2,
            )
        return self.figure


def series(name: str) -> str:
    """A user's name for a legend, where Matplotlib would hide one that starts with _."""
    return ("\u200b" if name.startswith("_") else "") + shortened(name, 18)


def number(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:.6g}{suffix}"
    return figure(value, 6)


def _on_two_lines(texts: Sequence[str], letters: int) -> list[str] | None:
    """None if that would take a third line, or break a short word."""
    wrapped = [
        textwrap.wrap(text, max(letters, 1), break_long_words=letters >= 18) for text in texts
    ]
    fits = all(len(lines) <= 2 and max(map(len, lines), default=0) <= letters for lines in wrapped)
    return ["\n".join(lines) for lines in wrapped] if fits else None


def _compact(found: re.Match[str]) -> str:
    tag = re.sub(r"\s+", " ", found[0].strip())
    tag = re.sub(r"'DejaVu Sans',[^\";]*sans-serif", "Helvetica, Arial, sans-serif", tag)
    return re.sub(r"(\.\d\d)\d+", r"\1", tag)
