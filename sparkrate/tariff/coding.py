"""Finds where each row stands on a tariff's factors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparkrate.portfolio.levels import (
    MISSING,
    NUMBER,
    Factor,
    band_labels,
    bands_of,
    evened,
    spell,
    tidy,
    with_decimal_point,
    written_out,
)
from sparkrate.portfolio.numeric import codes_of
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.arrays import Flags
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.stats.block import Block, Floats, Integers, code_type, number_key, translate
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.terms import Term
from sparkrate.tariff.doubtful_prices import far_outside

_FEW_ROWS = 1000


@dataclass(frozen=True)
class CodedRows:
    """Rows as a block. Those with a level that the fit did not see have `code_of_unseen`."""

    block: Block
    unseen: dict[str, Flags]  # only for the factors that have any such row
    impossible: dict[str, Flags]  # likewise: an infinite value, or one that has no log
    far: dict[str, Flags]  # likewise: a number far outside the fitted range

    def held_within(self, factor: str, low: float, high: float) -> CodedRows:
        """A number that is brought back to an end of this range no longer counts as far out."""
        numbers, far = self.block.values[number_key(factor)], dict(self.far)
        if factor in far:
            far[factor] = far[factor] & (numbers >= low) & (numbers <= high)
        values = self.block.values | {number_key(factor): np.clip(numbers, low, high)}
        return replace(self, block=Block(self.block.codes, values), far=far)

    def parts(self, model: LinearModel) -> list[Floats]:
        """Of the model's family. For a random effect, an unseen level is an effect of 1."""
        block = self.block
        if not len(block):
            return [np.empty(0) for _ in model.family.parts]
        for name in [name for name in model.random if name in self.unseen]:
            terms = {part: dict(own) for part, own in model.terms.items()}
            for own in terms.values():
                if name in own:
                    size = own[name][0].size
                    own[name] = (Term({name: size + 1}), np.append(own[name][1], 0.0))
                    codes = np.where(self.unseen[name], size, block.codes[name].astype(np.int32))
                    block = Block(
                        block.codes | {name: codes.astype(code_type(size + 1))}, block.values
                    )
            model = replace(model, terms=terms)
        with np.errstate(all="ignore"):
            return model.parts(block)

    def mean(self, model: LinearModel) -> Floats:
        with np.errstate(all="ignore"):
            means = model.family.mean(self.parts(model)) * np.ones(len(self.block))
        return model.within_cover(self.block, means)


@dataclass(frozen=True)
class FactorColumns:
    """Some factors, each with its column in a source."""

    finders: Sequence[_LevelFinder]
    holds_at_edge: bool = False  # whether a number outside the fitted range counts as its edge

    @staticmethod
    def of(
        factors: Sequence[Factor], reader: Reader, out_of_range: str | None = None
    ) -> FactorColumns:
        reader.source.require((factor.column, f"factors.{factor.name}") for factor in factors)
        finders = []
        for factor in factors:
            find = reader.source.column if factor.cuts is None else reader.number_column
            column = find(factor.column, f"factors.{factor.name}")
            index = LevelIndex(factor, reader.parser.missing, column.kind == "text")
            finders.append(_LevelFinder(factor, column, index))
        return FactorColumns(finders, out_of_range == "hold")

    @property
    def wanted(self) -> Wanted:
        numeric = [finder.column for finder in self.finders if finder.factor.values is not None]
        return wanted_of(numeric, coded=(f.column for f in self.finders if f.column not in numeric))

    def code(self, rows: Rows) -> CodedRows:
        codes, values = {}, {"exposure": np.ones(len(rows))}
        unseen, impossible, far = {}, {}, {}
        for finder in self.finders:
            factor, name = finder.factor, finder.factor.name
            codes[name] = finder.codes(rows)
            if codes[name].max(initial=0) == len(factor):
                unseen[name] = codes[name] == len(factor)
                codes[name][unseen[name]] = factor.code_of_unseen
            if factor.values is None:
                continue
            values[number_key(name)], is_beyond, is_far = self.on_line(
                factor, rows.numbers(finder.column), unseen.get(name, False)
            )
            if is_beyond.any():
                impossible[name] = is_beyond
            if is_far is not None and is_far.any():
                far[name] = is_far
        return CodedRows(Block(codes, values), unseen, impossible, far)

    def on_line(self, factor: Factor, numbers: Any, is_unseen: Any) -> tuple[Any, Any, Any]:
        """A numeric factor's values as the models take them, which are impossible, and which far.

        The last is None where no value can be far out. `numbers` are an array or SQL.
        """
        assert factor.values is not None
        is_beyond, is_far = np.isinf(numbers) | (factor.log & (numbers <= 0)), None
        if factor.span is not None and self.holds_at_edge:
            numbers = np.clip(numbers, *factor.span)
        elif factor.span is not None:
            is_far = far_outside(factor, numbers)
        base = factor.values[factor.base]
        numbers = np.where(is_beyond | is_unseen, np.nan if base is None else base, numbers)
        return numbers, is_beyond, is_far


@dataclass(frozen=True)
class _LevelFinder:
    factor: Factor
    column: SourceColumn
    index: LevelIndex

    def codes(self, rows: Rows) -> Integers:
        """One past the last for an unseen level."""
        factor = self.factor
        if factor.values is not None:
            return codes_of(rows.numbers(self.column), factor.cuts or ())
        if factor.cuts is not None:
            return self.index.band_codes.take(_bands(rows.numbers(self.column), factor.cuts))
        spellings, places = rows.levels(self.column)
        table = list(map(self.index.code_of, spellings))
        return translate(places, [np.array(table or [0], code_type(len(factor) + 1))])[0]


@dataclass(frozen=True)
class LevelIndex:
    """Finds a factor's level from any way of writing it. An unseen one is one past the last."""

    factor: Factor
    missing: Sequence[str]
    is_text: bool = True  # whether the column is, so that "01" and "1" may be two levels

    @cached_property
    def band_codes(self) -> Integers:
        """For each band, and last for a missing value."""
        labels, unseen = [*band_labels(self.factor.cuts or ()), MISSING], len(self.factor)
        codes = [self._as_shown.get(label, unseen) for label in labels]
        return np.array(codes, code_type(unseen + 1))

    def spellings(self) -> dict[str, int]:
        """The codes of all evened values in lower case, except those that `by_number` finds."""
        keys = [*self._by_key, *self._with_points, *self._written_out, *self._markers]
        keys += [key.replace(".", ",") for key in keys if re.match(NUMBER, key)]
        codes = {key.lower(): self.code_of(key.lower()) for key in keys}
        return {key: code for key, code in codes.items() if code < len(self.factor)}

    def code_of(self, spelling: str) -> int:
        """By the fit's own rule, or else as another spelling of a number or a missing value."""
        # A group may have the name of a value that belongs to another group.
        if not (self.missing or self.factor.members) and spelling in self._as_shown:
            return self._as_shown[spelling]
        # An earlier tariff may have 1e+05 as a level of its own, even beside 100000.
        code = self._code_of_text(text := evened(spelling))
        if code is None:
            code = self._code_of_text(written_out(text))
        if code is None:
            code = self._written_out.get(written_out(with_decimal_point(text)))
        return len(self.factor) if code is None else code

    def _code_of_text(self, text: str) -> int | None:
        key = MISSING if text in self._markers and MISSING in self._by_key else text.lower()
        code = self._by_key.get(key)
        if code is None and re.match(NUMBER, key) and ("." in key or not self.is_text):
            code = self.by_number.get(float(key))
        if code is None:  # a tariff may have been fitted on a file with the other decimal mark
            code = self._with_points.get(with_decimal_point(key))
        if code is None and key in map(str.lower, self._markers):
            code = self._by_key.get(MISSING)
        return code

    @cached_property
    def _as_shown(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.factor.levels)}

    @cached_property
    def _by_key(self) -> dict[str, int]:
        own = {level.lower(): code for level, code in self._as_shown.items()}
        return own | (self.factor.members or {})

    @cached_property
    def _with_points(self) -> dict[str, int]:
        return {with_decimal_point(key): code for key, code in self._by_key.items()}

    @cached_property
    def _written_out(self) -> dict[str, int]:
        return {written_out(key): code for key, code in self._with_points.items()}

    @cached_property
    def by_number(self) -> dict[float, int]:
        numbers = _plain_last(key for key in self._by_key if re.match(NUMBER, key))
        return {float(key): self._by_key[key] for key in numbers}

    @cached_property
    def _markers(self) -> set[str]:
        return set(map(tidy, self.missing))


def _bands(numbers: Floats, cuts: tuple[float, ...]) -> Integers:
    """A search is quicker for a few rows, and a comparison with each cut for many."""
    return codes_of(numbers, cuts) if len(numbers) < _FEW_ROWS else bands_of(numbers, cuts)[1]


def _plain_last(numbers: Iterable[str]) -> list[str]:
    """Where "01" and "1" are both levels, the number 1 is the one that is spelled plainly."""
    return sorted(numbers, key=lambda key: key == spell(float(key)))
