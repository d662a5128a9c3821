"""Which parameters are free: base levels stay at 0, and pooled levels move together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sparkrate.caching import cached_property
from sparkrate.stats.block import Floats, Integers

HELD = -1


@dataclass(frozen=True, eq=False)
class Restriction:
    """Maps a model's parameters to the fewer free ones that the solver moves.

    `free` has the shape (parameters,). `free[i]` is the number of the free parameter that parameter
    i equals, or HELD if it is fixed at `held[i]`. `expand` goes from the free parameters to all,
    and `reduce` goes back.
    """

    free: Integers
    held: Floats | float = 0.0

    @property
    def size(self) -> int:
        return int(self.free.max(initial=HELD)) + 1

    @cached_property
    def _gather(self) -> sparse.csr_array:
        moving = np.flatnonzero(self.free != HELD)
        entries = (np.ones(len(moving)), (self.free[moving], moving))
        return sparse.csr_array(entries, (self.size, len(self.free)))

    def expand(self, values: Floats) -> Floats:
        return self.expand_step(values) + self.held

    def expand_step(self, values: Floats) -> Floats:
        return np.append(values, 0.0)[self.free]

    def expand_matrix(self, matrix: Floats) -> Floats:
        return np.pad(matrix, (0, 1))[np.ix_(self.free, self.free)]

    def reduce(self, gradient: Floats) -> Floats:
        return self._gather @ gradient

    def reduce_matrix(self, information: Floats) -> Floats:
        return self._gather @ (self._gather @ information).T

    def average(self, parameters: Floats) -> Floats:
        """The free values of parameters that obey the restriction, or nearly so."""
        return self.reduce(parameters) / np.maximum(self.reduce(np.ones(len(self.free))), 1)

    def nearest(self, parameters: Floats, information: Floats) -> Floats:
        """The parameters that obey the restriction and change the predictions least."""
        kept = self.average(parameters)
        shortfall = parameters - self.expand(kept)
        if shortfall.any():
            gram = self.reduce_matrix(information)
            # Aliased and empty columns may still be there.
            gram += np.diag(1e-9 * np.abs(np.diag(gram)) + (np.diag(gram) == 0))
            kept += np.linalg.solve(gram, self.reduce(information @ shortfall))
        return self.expand(kept)

    def without(self, dropped: Sequence[int]) -> Restriction:
        """The restriction with these free parameters also held, at 0."""
        kept = np.ones(self.size + 1, bool)
        kept[[*dropped, HELD]] = False
        return Restriction(np.where(kept, np.cumsum(kept) - 1, HELD)[self.free], self.held)

    def holding(self, places: Integers | slice, values: Floats | float = 0.0) -> Restriction:
        """The restriction with these parameters also held, at these values."""
        free, held = self.free.copy(), np.zeros(len(self.free)) + self.held
        free[places], held[places] = HELD, values
        return Restriction(_renumbered(free), held)

    def tying(self, pairs: Integers, parameters: Floats) -> Restriction:
        """The restriction with the two parameters of each pair made equal.

        A parameter that is tied to a held one, or to -1, is held at its value in `parameters`.
        """
        from scipy.sparse.csgraph import connected_components  # slow to import

        node = np.append(self.free, HELD) + 1
        left, right = node[pairs].T
        graph = sparse.coo_array((np.ones(len(left)), (left, right)), (self.size + 1,) * 2)
        component = connected_components(graph, directed=False)[1]
        free = np.where(component[node[:-1]] == component[0], HELD, component[node[:-1]])
        is_zero = (free != HELD) | (np.abs(parameters) < 1e-7)
        return Restriction(_renumbered(free), np.where(is_zero, 0.0, parameters))

    @staticmethod
    def join(parts: Sequence[Restriction]) -> Restriction:
        starts = np.cumsum([0, *(part.size for part in parts)])
        shifted = [
            np.where(part.free == HELD, HELD, part.free + start)
            for part, start in zip(parts, starts, strict=False)
        ]
        held = [np.zeros(len(part.free)) + part.held for part in parts]
        return Restriction(np.concatenate(shifted), np.concatenate(held))


def _renumbered(free: Integers) -> Integers:
    return np.unique(np.append(free, HELD), return_inverse=True)[1][:-1] - 1


def dependent_columns(gram: Floats, tolerance: float, scale: Floats | None = None) -> list[int]:
    """The columns that those before them explain, up to `tolerance` of their `scale`.

    There is no pivoting: the order in which terms were declared decides which one is kept.
    """
    scale = np.diag(gram) if scale is None else scale
    root = np.sqrt(np.where(scale > 0, scale, 1.0))
    unit = gram / root / root[:, None]
    factor, failed = linalg.lapack.dpotrf(unit, lower=True)
    if not failed and np.diag(factor).min(initial=1.0) ** 2 > tolerance:
        return []
    factor = np.zeros_like(unit)
    dependent = []
    for column in range(len(unit)):
        left_over = unit[column:, column] - factor[column:, :column] @ factor[column, :column]
        if left_over[0] > tolerance:
            factor[column:, column] = left_over / np.sqrt(left_over[0])
        else:
            dependent.append(column)
    return dependent
