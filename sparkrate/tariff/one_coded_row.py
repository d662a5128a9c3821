"""Where one policy stands on a tariff's factors, and the models' means for it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.stats.block import Block, Floats, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.links import Link
from sparkrate.stats.terms import Curve, Term
from sparkrate.tariff.coding import CodedRows, FactorColumns
from sparkrate.tariff.one_row import OneRow

_MOST_REMEMBERED = 2000


class OneRowCoder:
    """Codes factor by factor, and remembers each result, since policies share most values.

    Threads may share it: an entry is never changed, and one that is lost is worked out again.
    """

    def __init__(self, factors: FactorColumns) -> None:
        alone = [replace(factors, finders=[finder]) for finder in factors.finders]
        self._factors = [(own, own.wanted.positions, dict[Any, CodedRows]()) for own in alone]

    def code(self, row: OneRow) -> OneCodedRow:
        coded = OneCodedRow(Block({}, {"exposure": np.ones(1)}), {}, {}, {})
        for factor, positions, known in self._factors:
            key = tuple(row.values[position] for position in positions)
            is_plain = not any(isinstance(value, pa.Array) for value in key)
            if (own := known.get(key) if is_plain else None) is None:
                own = factor.code(row)
                if is_plain and row.unreadable is None:
                    if len(known) >= _MOST_REMEMBERED:
                        known.clear()
                    known[key] = own
            coded.block.codes.update(own.block.codes)
            coded.block.values.update(own.block.values)
            coded.unseen.update(own.unseen)
            coded.impossible.update(own.impossible)
            coded.far.update(own.far)
        return coded


@dataclass(frozen=True)
class OneCodedRow(CodedRows):
    """It picks each term's coefficients out, where a block would first tabulate all levels."""

    _columns: dict[Curve, Floats] = field(default_factory=dict, init=False)

    def parts(self, model: LinearModel) -> list[Floats]:
        parts = []
        for part in model.family.parts:
            total = model.intercepts[part] + sum(
                self.effect(term, coefficients)
                for name, (term, coefficients) in model.terms[part].items()
                if name not in self.unseen or name not in model.random
            )
            link = model.family.link if part == "mean" else Link()
            parts.append(link.mean(np.array([total])))
        return parts

    def effect(self, term: Term, coefficients: Floats) -> float:
        """What the term adds to the linear predictor."""
        table = coefficients.reshape(term.shape)[self._codes(term.levels)]
        for curve in reversed(term.curves):
            if curve not in self._columns:
                numbers = self.block.values[number_key(curve.factor)]
                self._columns[curve] = curve.columns(numbers)[:, 0]
            table = table @ self._columns[curve]
        return float(table)

    def _codes(self, factors: Iterable[str]) -> tuple[int, ...]:
        return tuple(self.block.codes[name].item() for name in factors)
