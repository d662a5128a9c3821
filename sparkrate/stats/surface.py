"""A smooth surface of relativities over latitude and longitude."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.terms import SPLINE_ORDER, cubic_weights

Range = tuple[float, float]


def is_within(reach: tuple[Range, Range], latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
    """Whether each point counts as a place. Geocoders write 0, 0 where they have found none."""
    (south, north), (west, east) = reach
    is_inside = (
        (latitude >= south) & (latitude <= north) & (longitude >= west) & (longitude <= east)
    )
    return is_inside & ((latitude != 0) | (longitude != 0))


@dataclass(frozen=True, eq=False)
class Surface:
    """Products of cubic B-splines on even knots, which give the log of a place's relativity.

    `coefficients` has a row for each B-spline of the latitude and a column for each of the
    longitude. The surface is flat outside `span`, and has no value outside `reach`.
    """

    span: tuple[Range, Range]
    reach: tuple[Range, Range]
    coefficients: Floats

    @property
    def pieces(self) -> list[int]:
        """How many lie between the knots of the latitude, and of the longitude."""
        return [splines - SPLINE_ORDER + 1 for splines in self.coefficients.shape]

    def having(self, coefficients: Floats) -> Surface:
        return replace(self, coefficients=coefficients.reshape(self.coefficients.shape))

    def relativities(self, latitude: Any, longitude: Any) -> Floats:
        """Of arrays, or of two NumPy floats. NaN for a point that is missing or out of reach."""
        is_known, logs = is_within(self.reach, latitude, longitude), 0.0
        coefficients = self.coefficients.ravel()
        for places, weights in self._entries(latitude, longitude):
            logs += weights * coefficients[places]
        return np.where(is_known, np.exp(logs), np.nan)

    def design(self, latitude: Floats, longitude: Floats) -> scipy.sparse.csr_array:
        """The B-splines' values, of shape (points, coefficients)."""
        places, weights = map(np.concatenate, zip(*self._entries(latitude, longitude), strict=True))
        rows = np.tile(np.arange(len(latitude)), SPLINE_ORDER**2)
        return scipy.sparse.csr_array(
            (weights, (rows, places)), (len(latitude), self.coefficients.size)
        )

    def rough_basis(self) -> Floats:
        """B such that neighbours in B u differ by about 1, for independent standard normal u.

        Its columns are the cosine waves that diagonalise the differences on a grid.
        """
        waves, roughness = [], []
        for size in self.coefficients.shape:
            angles = np.pi * np.arange(size) / size
            wave = np.cos(np.outer(np.arange(size) + 0.5, angles))
            waves.append(wave / np.linalg.norm(wave, axis=0))
            roughness.append(2 - 2 * np.cos(angles))
        return np.kron(*waves)[:, 1:] / np.sqrt(np.add.outer(*roughness).ravel()[1:])

    def as_json(self) -> dict[str, Any]:
        """As a stored tariff holds it. These keys must never change."""
        ranges = {key: [list(own) for own in getattr(self, key)] for key in ("span", "reach")}
        return {**ranges, "coefficients": self.coefficients.tolist()}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Surface:
        span, reach = (tuple(map(tuple, stored[key])) for key in ("span", "reach"))
        return Surface(span, reach, np.array(stored["coefficients"], float))  # type: ignore[arg-type]

    def _entries(self, latitude: Floats, longitude: Floats) -> Any:
        """For each of the 16 B-splines that are not 0 at a point: its place, and its value."""
        (row, down), (column, across) = self._along(0, latitude), self._along(1, longitude)
        width = self.coefficients.shape[1]
        corner = row * width + column
        for i, first in enumerate(down):
            for j, second in enumerate(across):
                yield corner + (i * width + j), first * second

    def _along(self, axis: int, values: Floats) -> tuple[Integers, list[Floats]]:
        (low, high), pieces = self.span[axis], self.pieces[axis]
        x = (np.fmin(np.fmax(values, low), high) - low) / (high - low) * pieces  # never NaN
        first = np.minimum(x.astype(np.intp), pieces - 1)
        return first, cubic_weights(x - first)
