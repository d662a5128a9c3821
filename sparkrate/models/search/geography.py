"""A location's part in a search: its knots, and the bands or zones of its surface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkrate.models.search.structure import Map
from sparkrate.models.search.working_model import GRID, Grid
from sparkrate.portfolio.fine_levels import Location
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.recoding import codes_of, fine_key
from sparkrate.stats.search.merging import into_groups
from sparkrate.stats.shrinkage import shares
from sparkrate.stats.surface import Surface
from sparkrate.stats.terms import SPLINE_ORDER

# The knots make about one square for so many claims, within these limits.
CLAIMS_A_SQUARE, FEWEST_SQUARES, MOST_SQUARES = 20, 36, 324
SHOWN_BANDS = 10


@dataclass(frozen=True, eq=False)
class Geography:
    """A flat surface with its knots, and the grid on which the search works it out."""

    surface: Surface
    grid: Grid

    @staticmethod
    def of(location: Location, claims: float) -> Geography:
        (south, north), (west, east) = location.span
        width = (east - west) * max(np.cos(np.radians((south + north) / 2)), 0.1)
        squares = np.clip(claims / CLAIMS_A_SQUARE, FEWEST_SQUARES, MOST_SQUARES)
        sides = np.sqrt(squares * np.array([(north - south) / width, width / (north - south)]))
        shape = np.clip(np.rint(sides), 1, GRID // 2).astype(int) + SPLINE_ORDER - 1
        surface = Surface(location.span, location.reach, np.zeros(tuple(shape)))
        places = np.indices((GRID + 1, GRID + 1)).reshape(2, -1)
        middles = [
            low + (high - low) * (place + 0.5) / GRID
            for (low, high), place in zip(location.span, places, strict=True)
        ]
        design = surface.design(*middles).multiply(places.max(axis=0)[:, None] < GRID).tocsr()
        keys = fine_key(location.axes[0]), fine_key(location.axes[1])
        return Geography(surface, Grid(keys, design))

    def exposure_of(self, block: Block) -> Floats:
        """By square. Rows without a place count for nothing."""
        exposure = block.tally("exposure", self.grid.squares_of(block), (GRID + 1) ** 2)
        return exposure * (self.grid.design.sum(axis=1) > 0.5)

    def shape(self, exposure: Floats) -> Floats:
        """The prior, centred on the exposure, so that a row without a place is about average."""
        basis = self.surface.rough_basis()
        return basis - shares(exposure) @ self.grid.design @ basis

    def as_map(self, coefficients: Floats, exposure: Floats, zones: int | None) -> Map:
        """With the relativities' mean at 1. Zones differ as little as they can within."""
        used, coefficients = np.flatnonzero(exposure), coefficients.copy()
        design, weights = self.grid.design[used], shares(exposure[used])
        coefficients -= np.log(weights @ np.exp(design @ coefficients))
        coefficients = coefficients.round(6)
        logs, count = design @ coefficients, zones or SHOWN_BANDS
        groups, values = into_groups(logs, weights, 0.0, count, fewest=count), np.exp(logs)
        lows = np.array([values[groups == group].min() for group in range(1, groups.max() + 1)])
        highs = np.array([values[groups == group].max() for group in range(groups.max())])
        for digits in range(2, 9):
            cuts = tuple(sorted(set(((lows + highs) / 2).round(digits).tolist()))) or (1.0,)
            bands = codes_of(values, cuts)
            if len(set(bands)) == groups.max() + 1 and weights @ (bands != groups) < 0.1:
                break
        weight, total = (
            np.bincount(bands, own, len(cuts) + 1) for own in (weights, weights * values)
        )
        means = np.divide(total, weight, out=np.array([cuts[0], *cuts]), where=weight > 0)
        return Map(self.surface.having(coefficients), cuts, means.round(6), zones is not None)
