"""What the key `shrink` pulls together in a term's coefficients.

Each function gives a matrix of contrasts D. With `shrink: {term: s}`, a fit pays |D b|² / (2 s²)
for the term's coefficients b. That is credibility, if the true contrasts have the spread s.
"""

import numpy as np

from sparkrate.stats.block import Floats

# A table's row and column means belong to the main effects, so they get this much less room.
_MEANS_HELD = 100.0


def steps_between(weights: Floats, *, has_missing: bool) -> Floats:
    """For bands: the steps between neighbours, and from their mean to a last, missing level."""
    bands = len(weights) - has_missing
    steps = np.diff(np.eye(bands, len(weights)), axis=0)
    if not has_missing:
        return steps
    to_missing = np.append(-shares(weights[:-1]), 1.0)
    return np.vstack([steps, to_missing / np.sqrt(max(bands - 1, 1))])


def gaps_from_mean(members: Floats) -> Floats:
    """For unordered levels: each value's gap from the mean. A group counts once for each member."""
    return np.sqrt(members)[:, None] * (np.eye(len(members)) - shares(members))


def of_table(axes: list[tuple[Floats, Floats]]) -> Floats:
    """For an interaction, from each factor's own contrasts and its levels' weights."""
    return of_cells(*(np.vstack([_MEANS_HELD * shares(own), rest]) for rest, own in axes))


def of_cells(by_row: Floats, by_column: Floats) -> Floats:
    """Each product of an entry of one matrix with one of the other, as a table's cells need."""
    return np.asarray(np.kron(by_row, by_column), float)


def centred_basis(contrasts: Floats, weights: Floats) -> Floats:
    """B such that b = B u, with independent standard normal u, has those contrasts and mean 0."""
    return centred(np.linalg.pinv(contrasts, 1e-10).astype(float), weights)


def centred(columns: Floats, weights: Floats) -> Floats:
    return columns - shares(weights) @ columns


def shares(weights: Floats) -> Floats:
    weights = weights + 1e-300
    return weights / weights.sum()
