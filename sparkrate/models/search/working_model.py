"""The model that steers a search, and the sums that it takes from the rows.

Whatever a candidate's family, it is a quasi-likelihood with the log link, in which the variance is
the dispersion times a power of the mean. Amounts are in units of the mean claim.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from sparkrate.portfolio.fine_levels import MOST_FINE_BANDS, ValueCounts
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import COST_POWER, Candidate
from sparkrate.stats.block import FOLD, Block, Floats, Integers, joint_code
from sparkrate.stats.design import Predictor
from sparkrate.stats.recoding import Recoding

# Claims count up to this quantile, so that no single one can make a band or a group.
CAPPED_QUANTILE = 0.99
# A surface is worked out on a grid with this many squares along each side, and one for no place.
GRID = MOST_FINE_BANDS // 2


@dataclass(frozen=True)
class Response:
    """What the rows' claims are, for the search."""

    power: float  # 1 for counts
    unit: float = 1.0
    cap: float = np.inf
    caps_totals: bool = False  # a burning cost caps a row's cost, and not its cost per year

    @staticmethod
    def of(portfolio: Portfolio, candidate: Candidate) -> Response:
        if portfolio.mean_claim is None:
            return Response(1.0)
        is_cost = candidate.section == "burning_cost"
        sizes = portfolio.blocks.sum(partial(_claim_sizes, as_totals=is_cost))
        power = (candidate.power or COST_POWER) if is_cost else 2.0
        return Response(power, portfolio.mean_claim, sizes.quantile(CAPPED_QUANTILE), is_cost)

    def actual_and_expected(self, rows: Block, mean: Floats) -> tuple[Floats, Floats]:
        """Weighted so that their difference is the score, and the second the information."""
        weight = rows.values["exposure"]
        if self.power == 1:
            return rows.values["claim_count"].astype(float), weight * mean
        most = self.cap / weight if self.caps_totals else self.cap
        scale = weight * mean ** (1 - self.power)
        return scale * np.minimum(rows.values["amount"], most) / self.unit, scale * mean

    def squares(self, rows: Block, mean: Floats, actual: Floats, expected: Floats) -> Floats:
        """The squared scores, capped and not, and Pearson's statistic."""
        if self.power == 1:
            total = rows.dot("claims_squared") - 2 * rows.dot("claims_times_exposure", mean)
            return np.array([total + rows.dot("exposure_squared", mean * mean)] * 3)
        uncapped = (expected * (rows.values["amount"] / self.unit / mean - 1)) ** 2
        return np.array(
            [((actual - expected) ** 2).sum(), uncapped.sum(), uncapped @ (1 / expected)]
        )


def _claim_sizes(block: Block, *, as_totals: bool) -> ValueCounts:
    sizes = block.values["amount"] * (block.values["exposure"] if as_totals else 1.0)
    return ValueCounts.of(sizes[sizes > 0])


@dataclass(frozen=True, eq=False)
class Grid:
    """A surface's B-splines at the middle of each square, of shape (squares, coefficients)."""

    keys: tuple[str, str]  # of the fine codes of the latitude and the longitude
    design: sparse.csr_array

    def squares_of(self, block: Block) -> Integers:
        return joint_code([block.codes[key] // 2 for key in self.keys], [GRID + 1] * 2)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """`parameters` has those of the predictor, and then those of each grid."""

    response: Response
    predictor: Predictor
    parameters: Floats
    recoding: Recoding = field(default_factory=Recoding)
    grids: Sequence[Grid] = ()
    # The logs of the effects of the factors that have too many levels for the predictor.
    lookups: Mapping[str, Floats] = field(default_factory=dict)

    def sums(self, block: Block) -> list[Floats]:
        """The score, the information, and the totals of `Response.squares`."""
        size, own = len(self.parameters), slice(self.predictor.size)
        score, information, squares = np.zeros(size), np.zeros((size, size)), np.zeros(3)
        for rows, mean in self._means(block):
            actual, expected = self.response.actual_and_expected(rows, mean)
            design = self.predictor.design(rows, crossed=True)
            design.add_square(expected, information[own, own])
            score[own] += design.totals(actual - expected)
            squares += self.response.squares(rows, mean, actual, expected)
            self._add_grids(rows, actual - expected, expected, score, information)
        return [score, information, squares]

    def by_level(self, block: Block, key: str, size: int) -> Floats:
        """Actual and expected for each level of one factor, of shape (2, size)."""
        totals = np.zeros((2, size))
        for rows, mean in self._means(block):
            both = self.response.actual_and_expected(rows, mean)
            totals += [np.bincount(rows.codes[key], own, size) for own in both]
        return totals

    def by_pair(self, block: Block, axes: Recoding, predictor: Predictor) -> Floats:
        """Actual and expected for every two levels of the axes, of shape (2, size, size)."""
        tables = np.zeros((2, predictor.size, predictor.size))
        for rows, mean in self._means(block):
            actual, expected = self.response.actual_and_expected(rows, mean)
            rows, claimed = axes(rows), np.flatnonzero(actual)
            predictor.design(rows, crossed=True).add_square(expected, tables[1])
            predictor.design(rows.take(claimed), crossed=True).add_square(
                actual[claimed], tables[0]
            )
        return tables

    def by_pair_and_fold(
        self, block: Block, axes: Recoding, pairs: Sequence[dict[str, int]], folds: int
    ) -> list[Floats]:
        """For each pair, actual and expected of shape (2, folds, rows, columns)."""
        tables = [np.zeros((2, folds, *pair.values())) for pair in pairs]
        for rows, mean in self._means(block):
            both, codes = self.response.actual_and_expected(rows, mean), axes(rows).codes
            for pair, table in zip(pairs, tables, strict=True):
                cell = joint_code([codes[name] for name in (FOLD, *pair)], table.shape[1:])
                for into, own in zip(table, both, strict=True):
                    into += np.bincount(cell, own, into.size).reshape(into.shape)
        return tables

    @property
    def _grid_places(self) -> list[slice]:
        ends = np.cumsum([self.predictor.size, *(grid.design.shape[1] for grid in self.grids)])
        return [slice(*own) for own in pairwise(ends)]

    def _means(self, block: Block) -> Iterator[tuple[Block, Floats]]:
        surfaces = [
            (grid, grid.design @ self.parameters[own])
            for grid, own in zip(self.grids, self._grid_places, strict=True)
        ]
        for rows in map(self.recoding, block.chunks(self.predictor.chunk_rows)):
            logs = np.zeros(len(rows))
            logs += self.predictor.design(rows).times(self.parameters[: self.predictor.size])
            for key, values in self.lookups.items():
                logs += values.take(rows.codes[key])
            for grid, values in surfaces:
                logs += values.take(grid.squares_of(rows))
            yield rows, np.exp(logs)

    def _add_grids(
        self, rows: Block, residual: Floats, expected: Floats, score: Floats, information: Floats
    ) -> None:
        earlier: list[tuple[slice, sparse.csr_array, Integers]] = []
        for grid, own in zip(self.grids, self._grid_places, strict=True):
            square = grid.squares_of(rows)
            is_used = np.bincount(square, minlength=grid.design.shape[0]) > 0
            design, square = grid.design[np.flatnonzero(is_used)], (is_used.cumsum() - 1)[square]
            count = design.shape[0]
            score[own] += np.bincount(square, residual, count) @ design
            across = self.predictor.totals_by(rows, square, count, expected) @ design
            information[: len(across), own] += across
            information[own, : len(across)] += across.T
            earlier.append((own, design, square))
            for other, other_design, other_square in earlier:
                shape = (other_design.shape[0], count)
                weights = sparse.csr_array((expected, (other_square, square)), shape)
                across = (other_design.T @ weights @ design).toarray()
                information[other, own] += across
                if other != own:
                    information[own, other] += across.T
