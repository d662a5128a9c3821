"""The map of a surface. The policies themselves give the outline, so it needs no atlas."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from scipy.spatial import KDTree

from sparkrate.diagnostics.maps import SIDE, heights_of, relativities_of
from sparkrate.report.canvas import Canvas
from sparkrate.report.charts.factors import one_of
from sparkrate.report.report_data import ReportData
from sparkrate.stats.block import Floats

_COLOURS = LinearSegmentedColormap.from_list(
    "", ["#1f4e79", "#7fb0d8", "#ecebe4", "#f0a860", "#b4500a"]
)
_POINTS = 150  # along each side, between which the contours are drawn
_MOST_SHADES = 12
_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5)
_LEAST_CONTRAST = 1.15  # a map that stays within this ratio of 1 stays pale


def surface_map(
    canvas: Canvas, report_data: ReportData, factor: str | None = None, model: str | None = None
) -> None:
    rows = report_data.needed("maps", **({"model": report_data.model(model)} if model else {}))
    if factor in report_data.surfaces:  # such as area_2, which also says whose it is
        users = [own.model for own in report_data.selected if factor in own.rates.factors]
        if (origin := report_data.origin(factor)) != factor and model is None:
            rows = rows[rows["model"].isin(users)]
        factor = origin
    factor = one_of(factor, rows["factor"], "surface", f"Model {model}" if model else "This fit")
    rows = rows[rows["factor"] == factor]
    component = next(own for own in report_data.selected if own.model in set(rows["model"]))
    name = next(
        name
        for name in component.rates.factors
        if name in report_data.surfaces and report_data.origin(name) == factor
    )
    banded, surface = report_data.factors[name], report_data.surfaces[name]

    (south, north), (west, east) = surface.span
    shrink = max(float(np.cos(np.radians((south + north) / 2))), 0.1)  # of a degree of longitude
    square = max(north - south, (east - west) * shrink) / SIDE
    places, near = _places(rows[rows["model"] == component.model], shrink, square)
    margin = near + square
    up = np.linspace(south - margin, north + margin, _POINTS)
    across = np.linspace(west - margin / shrink, east + margin / shrink, _POINTS)
    latitude, longitude = (own.ravel() for own in np.meshgrid(up, across, indexing="ij"))
    distances = places.query(np.c_[latitude, longitude * shrink])[0]
    values = heights_of(surface, latitude, longitude)

    if banded.values is None:
        cuts = list(banded.cuts or ())
        shown = relativities_of(component.rates, banded, np.array([cuts[0] / 2, *cuts]))
        labels = [f"{own:.2f}  (zone {number})" for number, own in enumerate(shown, 1)]
    else:
        values = relativities_of(component.rates, banded, values)
        edges, decimals = _round_edges(values[distances <= near])
        cuts, shown = list(edges[1:-1]), (edges[:-1] + edges[1:]) / 2
        labels = [f"{a:.{decimals}f} to {b:.{decimals}f}" for a, b in pairwise(edges)]
    logs = np.log(shown)
    colours = _COLOURS(0.5 + logs / (2 * max(np.abs(logs).max(), np.log(_LEAST_CONTRAST))))

    axes, shape = canvas.axes, (_POINTS, _POINTS)
    levels = [0.0, *cuts, 2 * max([values.max(), *cuts])]
    axes.contourf(across, up, values.reshape(shape), levels, colors=colours)
    far = [near, distances.max() + near]
    axes.contourf(across, up, distances.reshape(shape), far, colors="white").set_clip_on(False)
    axes.contour(across, up, distances.reshape(shape), [near], colors="#aab2bd", linewidths=0.5)
    axes.set(xlim=across[[1, -2]], ylim=up[[1, -2]])  # or the colours show along the edge
    canvas.describe(f"Relativities by {factor}: {component.model}", "longitude", "latitude")
    canvas.as_map(shrink, list(zip(labels, colours, strict=True))[::-1])


def _places(rows: pd.DataFrame, shrink: float, square: float) -> tuple[KDTree, float]:
    """The squares with policies, and the distance from them that still counts as near.

    Coordinates are often those of a postcode's centre, so it goes by the gaps between them.
    """
    places = KDTree(np.c_[rows["latitude"], rows["longitude"] * shrink])
    if len(rows) < 4:
        return places, 4 * square
    gaps = places.query(places.data, 4)[0][:, -1]
    return places, float(np.clip(0.85 * np.quantile(gaps, 0.9), square, 8 * square))


def _round_edges(values: Floats) -> tuple[Floats, int]:
    """Round relativities that enclose these, and the decimals that tell them apart."""
    low, high = values.min(), values.max()
    step = next((own for own in _STEPS if (high - low) / own < _MOST_SHADES - 1), high / 10)
    return step * np.arange(low // step, high // step + 2), 2 if step >= 0.01 else 3
