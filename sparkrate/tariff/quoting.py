"""Rates one policy, given as a dictionary. It goes through the scorer as a batch of one row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf
from numbers import Real
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sparkrate.compute.dataset import Workspace
from sparkrate.errors import InputError, listed, suggest
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.origins import by_origin
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.progress import log
from sparkrate.sources.arrays import kind_of
from sparkrate.sources.source import Source, SourceColumn, name_key
from sparkrate.stats.block import Floats, Integers
from sparkrate.tariff.doubtful_prices import has_zero_price
from sparkrate.tariff.effects import Groups, Values, effects_in_memory
from sparkrate.tariff.one_coded_row import OneRowCoder
from sparkrate.tariff.one_row import OneRow, OneValueParser, held, type_of
from sparkrate.tariff.quote_errors import refusal
from sparkrate.tariff.scale import SCALE_COLUMNS
from sparkrate.tariff.scorer import RatedRows, Scorer, with_experience

if TYPE_CHECKING:
    from sparkrate.tariff.explanation import Explainer
    from sparkrate.tariff.tariff import Tariff

_LABEL = "The policy"
_MOST_LAYOUTS = 128


@dataclass(frozen=True)
class _Layout:
    """The scorer for policies whose fields have one set of names and types."""

    scorer: Scorer
    parser: OneValueParser
    coder: OneRowCoder
    groups: Sequence[Groups | None]  # for each own effect, unless the policy lacks its fields


class Quoter:
    """Keeps what a tariff's quotes have in common. Threads may share it."""

    def __init__(self, tariff: Tariff, unseen_levels: str) -> None:
        self._tariff, self._unseen_levels = tariff, unseen_levels
        self._required = needs_of(tariff.derived, tariff.rating_columns)[1]
        self._wanted = needs_of(tariff.derived, [*tariff.columns, *tariff.optional_columns])[1]
        self._outputs = tariff.frame_outputs
        self._fields = lru_cache(_MOST_LAYOUTS)(self._find_fields)
        self._layout = lru_cache(_MOST_LAYOUTS)(self._bind)
        self._effects: list[Values] | None = None
        self._reading_effects = Lock()

    def quote(self, policy: Any, explain: bool, level: Any, factor: Any) -> dict[str, Any]:
        if not hasattr(policy, "items"):  # a row of a pandas DataFrame will do too
            raise InputError(
                f"A quote takes a dictionary of a policy's fields, not a {type(policy).__name__}."
            )
        given = dict(policy.items())
        names = self._fields(tuple(given))
        values = [held(given[name]) for name in names]
        layout = self._layout(names, tuple(map(type_of, values)))
        rows, scorer = OneRow(values, layout.parser), layout.scorer

        rated = scorer.rate_coded(rows, layout.coder.code(rows))
        if len(rated.reasons):
            raise refusal(self._tariff, {str(name): given[name] for name in names}, rows, rated)
        effect = self._effect(layout, rows) if factor is None else self._given_effect(factor)
        scores = with_experience(self._tariff, rated.scores, 1, effect, self._given_level(level))

        outputs = self._outputs if level is None else [*self._outputs, *SCALE_COLUMNS]
        quote = {name: _plain(scores.get(name)) for name in outputs}
        warnings = self._warnings(scorer, rows, rated)
        if rated.coded.unseen:
            warnings += self._unseen_warnings(rated)
        for warning in warnings:
            log.warning("%s", warning)
        if explain:
            quote |= self._explainer.explain(rated.coded, quote) | {"warnings": warnings}
        return quote

    def _find_fields(self, keys: tuple[Any, ...]) -> tuple[Any, ...]:
        """Those that the tariff reads. As a column's, a field's case and spacing do not count."""
        found = {name_key(str(key)) for key in keys}
        wanted = set(map(name_key, self._wanted))
        if lacking := [name for name in self._required if name_key(name) not in found]:
            others = [str(key) for key in keys if name_key(str(key)) not in wanted]
            advice = suggest(lacking[0], others)
            raise InputError(
                f"{_LABEL} has no field {listed(dict.fromkeys(lacking), most=20)}. "
                + (f"{advice} " if advice.startswith("Did") else "")
                + "Give each field that the tariff rates by, with None for a missing value."
            )
        return tuple(key for key in keys if name_key(str(key)) in wanted)

    def _bind(self, names: tuple[Any, ...], types: tuple[pa.DataType, ...]) -> _Layout:
        tariff, columns = self._tariff, list[SourceColumn]()
        for name, stored in zip(names, types, strict=True):
            if kind_of(stored) == "other":
                raise InputError(f'{_LABEL}: field "{name}" is not text, a number or a date.')
            columns.append(SourceColumn(str(name), len(columns), stored))
        reader = Reader.of(Source(_LABEL, columns), tariff.reading, _LABEL)
        scorer = Scorer.of(tariff, reader, self._unseen_levels)
        reader = reader.deriving(tariff.derived)
        groups = [
            own.groups_in(reader.source) if all(map(reader.scope.has, own.columns)) else None
            for own in tariff.own_effects
        ]
        parser = OneValueParser(**vars(reader.parser))
        return _Layout(scorer, parser, OneRowCoder(scorer.factors), groups)

    def _effect(self, layout: _Layout, rows: Rows) -> Floats | None:
        """The product of the policy's own effects. Without a group's fields, it is new to it."""
        if not layout.groups:
            return None
        effect = np.ones(1)
        for place, groups in enumerate(layout.groups):
            if groups is not None and not (level := groups.levels(rows)).null_count:
                effect = effect * self._lookups()[place](level)["effect"]
        return effect

    def _lookups(self) -> list[Values]:
        with self._reading_effects:
            if self._effects is None:
                with (workspace := Workspace()).cleanup:
                    self._effects = effects_in_memory(self._tariff, workspace)
            return self._effects

    def _given_effect(self, factor: Any) -> Floats:
        if not self._tariff.own_effects:
            raise InputError("bonus_malus_factor: this tariff has no effect for each policy.")
        if not isinstance(factor, Real) or not 0 < float(factor) < inf:
            raise InputError(f"bonus_malus_factor is {factor!r}. Give a number above 0.")
        return np.array([float(factor)])

    def _given_level(self, level: Any) -> Integers | None:
        if level is None:
            return None
        if self._tariff.scale is None:
            raise InputError("bonus_malus_level: this tariff has no bonus-malus scale.")
        count = len(self._tariff.scale["levels"])
        if not isinstance(level, Real) or level not in range(count):
            raise InputError(
                f"bonus_malus_level is {level!r}. Give a whole number from 0 to {count - 1}."
            )
        return np.array([level], np.intp)

    def _warnings(self, scorer: Scorer, rows: OneRow, rated: RatedRows) -> list[str]:
        doubts = [has_zero_price(rated.scores), *rated.terms.remarks.values()]
        if not rated.coded.far and not any(flags[0] for flags in doubts):
            return []
        doubtful = scorer.doubtful_prices(rows.with_all_arrays(), rated)
        return list(map(str, doubtful.warnings(self._tariff)))

    def _unseen_warnings(self, rated: RatedRows) -> list[str]:
        """A group that takes new values also takes a misspelt one, which nobody would notice."""
        return [
            f"The fit did not see this value of {name}, so it is rated with the group "
            f'"{factor.levels[factor.others]}". Check its spelling.'
            for name, factor in by_origin(self._tariff.factors).items()
            if factor.others is not None and factor.name in rated.coded.unseen
        ]

    @cached_property
    def _explainer(self) -> Explainer:
        from sparkrate.tariff.explanation import Explainer

        return Explainer(self._tariff)


def _plain(figure: Any) -> float | int | None:
    """A figure for which the tariff has no model, or the policy no input, is None."""
    value = None if figure is None else figure.item()
    return None if value != value else value
