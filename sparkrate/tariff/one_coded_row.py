"""Where one policy stands on a tariff's factors, and the models' means for it."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkrate.stats.block import Block, Floats, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.links import Link
from sparkrate.stats.terms import Curve, Term
from sparkrate.tariff.coding import CodedRows, FactorColumns
from sparkrate.tariff.one_row import MOST_REMEMBERED, OneRow


class _RememberedFactor:
    """Remembers each result, since policies share most values, and nearly all bands.

    Threads may share it: an entry is never changed, and one that is lost is worked out again.
    """

    def __init__(self, alone: FactorColumns) -> None:
        (finder,) = alone.finders
        self._alone, self._column, self._positions = alone, finder.column, alone.wanted.positions
        self._cuts = finder.factor.cuts if finder.factor.values is None else None
        self._by_values: dict[tuple[Any, ...], CodedRows] = {}
        self._by_band: dict[int, CodedRows] = {}

    def code(self, row: OneRow) -> CodedRows:
        if (key := row.plain_values(self._positions)) is None:
            return self._alone.code(row)
        if (coded := self._by_values.get(key)) is None:
            coded = self._of_new_values(row)
            if row.unreadable is None:
                if len(self._by_values) >= MOST_REMEMBERED:
                    self._by_values.clear()
                self._by_values[key] = coded
        return coded

    def _of_new_values(self, row: OneRow) -> CodedRows:
        if self._cuts is None or (number := row.plain_number(self._column)) is None:
            return self._alone.code(row)
        if (band := bisect_right(self._cuts, number)) not in self._by_band:
            self._by_band[band] = self._alone.code(row)
        return self._by_band[band]


class OneRowCoder:
    """Codes factor by factor."""

    def __init__(self, factors: FactorColumns) -> None:
        alone = (replace(factors, finders=[finder]) for finder in factors.finders)
        self._factors = list(map(_RememberedFactor, alone))

    def code(self, row: OneRow) -> OneCodedRow:
        coded = OneCodedRow(Block({}, {"exposure": np.ones(1)}), {}, {}, {})
        for factor in self._factors:
            own = factor.code(row)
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
        place = 0
        for name, size in term.levels.items():
            place = place * size + self.block.codes[name].item()
        if not term.curves:
            return coefficients.item(place)
        table = coefficients.reshape(-1, *[curve.size for curve in term.curves])[place]
        for curve in reversed(term.curves):
            if curve not in self._columns:
                numbers = self.block.values[number_key(curve.factor)]
                self._columns[curve] = curve.columns(numbers)[:, 0]
            table = table @ self._columns[curve]
        return float(table)
