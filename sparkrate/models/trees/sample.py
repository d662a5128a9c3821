"""The rows that trees learn from: all of them, or a sample that no partitioning changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkrate.portfolio.hashing import mix
from sparkrate.portfolio.inputs import POLICY
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.block import FOLD, Block, Floats, number_key
from sparkrate.stats.folds import Fold

# A number in [0, 1) that a policy's rows share. It is independent of the fold and of being sampled.
DRAW = "draw"


@dataclass(frozen=True)
class Sample:
    """Rows with exposure, in an order that depends only on what they hold.

    Their `exposure` and `claim_count` are scaled up to stand for the rows that were left out.
    """

    rows: Block
    out_of: int

    @staticmethod
    def of(portfolio: Portfolio, factors: Sequence[str], most: int, seed: int) -> Sample:
        """Rows with claims say the most, so they may take half the sample however few they are."""
        counts = portfolio.blocks.sum(_rows_without_and_with_claims)
        with_claims = min(counts[1], max(most / 2, most - counts[0]))
        chances = np.minimum(np.array([most - with_claims, with_claims]) / np.maximum(counts, 1), 1)
        rows = portfolio.blocks.reduce(
            partial(_drawn, factors=factors, chances=chances, seed=seed),
            lambda *both: Block.concatenate(both),
        )
        order = np.lexsort([*rows.codes.values(), *rows.values.values()])
        return Sample(rows.take(order), int(counts.sum()))

    def without(self, fold: Fold | None) -> Block:
        if fold is None:
            return self.rows
        return self.rows.take(np.flatnonzero(fold.trains_on(self.rows.codes[FOLD])))


def _rows_without_and_with_claims(block: Block) -> np.ndarray:
    has_claims = block.values["claim_count"] > 0
    return np.bincount(has_claims[block.values["exposure"] > 0], minlength=2)


def _drawn(block: Block, factors: Sequence[str], chances: Floats, seed: int) -> Block:
    bits = mix(block.values[POLICY] ^ mix(np.array([seed], np.uint64)))
    chance = chances[(block.values["claim_count"] > 0).astype(np.intp)]
    kept = np.flatnonzero((_uniform(bits) < chance) & (block.values["exposure"] > 0))
    rows = block.take(kept)
    values = {key: rows.values[key] for key in map(number_key, factors) if key in rows.values}
    values |= {name: rows.values[name] / chance[kept] for name in ("exposure", "claim_count")}
    values[DRAW] = _uniform(mix(bits[kept]))
    return Block({name: rows.codes[name] for name in (*factors, FOLD)}, values)


def _uniform(bits: np.ndarray) -> Floats:
    return (bits >> np.uint64(11)).astype(np.float64) * 2.0**-53
