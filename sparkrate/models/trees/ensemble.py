"""Fitted trees as NumPy tables, which predict faster than LightGBM does, and without it.

Each tree's leaves are the bits of one integer. For every bin of every feature, a table holds the
leaves that a row in that bin can still reach. The bit that all a row's features leave is its leaf.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparkrate.models.trees.features import Feature
from sparkrate.stats.block import Block, Floats, Integers
from sparkrate.stats.linear_model import LinearModel

MOST_LEAVES = 16
_ALL_LEAVES = 2**MOST_LEAVES - 1
# Times this de Bruijn number, each single bit of 16 gives other top four bits.
_DE_BRUIJN, _SHIFT = np.uint16(0x09AF), np.uint16(12)
_CHUNK_ENTRIES = 2**18  # rows times trees


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Boosted trees with a log link, which multiply a base rate and the given multipliers."""

    base: float
    given: LinearModel
    features: Sequence[Feature]
    reachable: Sequence[NDArray[np.uint16]]  # for each feature, of shape (bins, trees)
    leaf_values: Floats  # of shape (trees, MOST_LEAVES), by `_place`
    depends_on_exposure = False

    @staticmethod
    def of(
        base: float, given: LinearModel, features: Sequence[Feature], trees: Sequence[Any]
    ) -> Ensemble:
        """`trees` are the roots in LightGBM's dump of a model."""
        reachable = [np.full((own.size, len(trees)), _ALL_LEAVES, np.uint16) for own in features]
        values = np.zeros((len(trees), MOST_LEAVES))

        def leaves_under(node: Mapping[str, Any], tree: int) -> int:
            if "leaf_value" in node:
                leaf = 1 << node["leaf_index"]
                values[tree, _place(np.array([leaf], np.uint16))] = node["leaf_value"]
                return leaf
            left, right = (leaves_under(node[side], tree) for side in ("left_child", "right_child"))
            table = reachable[node["split_feature"]]
            lost = np.where(_goes_left(node, len(table)), right, left)
            table[:, tree] &= ~lost.astype(np.uint16)
            return left | right

        for number, root in enumerate(trees):
            leaves = np.uint16(leaves_under(root, number))
            reachable[0][:, number] &= leaves  # a tree may have fewer leaves than bits
        return Ensemble(base, given, features, reachable, values)

    @property
    def rounds(self) -> int:
        return len(self.leaf_values)

    def predict(self, block: Block) -> Floats:
        logs = np.zeros(len(block))
        if self.rounds:
            bins = [feature.bins(block) for feature in self.features]
            step = _CHUNK_ENTRIES // self.rounds
            for start in range(0, len(block), step):
                rows = slice(start, start + step)
                logs[rows] = self._sum_of_leaves([own[rows] for own in bins])
        return self.base * self.given.mean(block) * np.exp(logs)

    def _sum_of_leaves(self, bins: Sequence[Integers]) -> Floats:
        leaves = self.reachable[0].take(bins[0], axis=0)
        for table, own in zip(self.reachable[1:], bins[1:], strict=True):
            leaves &= table.take(own, axis=0)
        places = _place(leaves) + np.arange(self.rounds, dtype=np.uint16) * np.uint16(MOST_LEAVES)
        return self.leaf_values.take(places, mode="clip").sum(axis=1)


def _place(leaves: NDArray[np.uint16]) -> NDArray[np.uint16]:
    return (leaves * _DE_BRUIJN) >> _SHIFT


def _goes_left(node: Mapping[str, Any], size: int) -> NDArray[np.bool_]:
    """By bin. LightGBM was given an ordered feature's bin 0 as a missing value."""
    if node["decision_type"] == "==":
        left = np.zeros(size, bool)
        left[list(map(int, str(node["threshold"]).split("||")))] = True
        return left
    left = np.arange(size) <= node["threshold"]
    if node["missing_type"] == "NaN":
        left[0] = node["default_left"]
    return left
