"""Which rows a validation fit learns from, and which it is measured on."""

from typing import Any, NamedTuple

import numpy as np

from sparkrate.stats.block import FOLD, Block


class Fold(NamedTuple):
    """One fold of a cross-validation: the rows with this number are held out of a fit."""

    number: int
    forward: bool = False  # folds are periods of time, and later ones are unknown too

    def trains_on(self, numbers: Any) -> Any:
        return numbers < self.number if self.forward else numbers != self.number


def training_rows(block: Block, fold: Fold) -> Block:
    return block.take(np.flatnonzero(fold.trains_on(block.codes[FOLD])))


def held_out_rows(block: Block, fold: Fold | None) -> Block:
    """The block's rows that are in this fold, or all its rows if the fold is None."""
    return block if fold is None else block.take(np.flatnonzero(block.codes[FOLD] == fold.number))
