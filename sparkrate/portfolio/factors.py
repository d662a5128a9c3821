"""Settles each factor's levels, their order and its base, from the level_totals."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np

from sparkrate.errors import InputError, listed, suggest
from sparkrate.portfolio.level_totals import Tally
from sparkrate.portfolio.levels import (
    MISSING,
    NUMBER,
    Factor,
    band_of,
    in_natural_order,
    level_key,
    tidy,
)
from sparkrate.stats.block import Floats


@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]
    codes: dict[str, int]  # for each spelling in the input
    merged: list[list[str]]  # spellings that differ in case, and became one level
    members: dict[str, int]  # the code of each value that the spec puts in a group

    @staticmethod
    def of(
        tally: Tally,
        missing: Collection[str],
        cuts: Sequence[float] | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        others: str | None = None,
    ) -> Levels:
        """A level is shown in its commonest spelling. `others` is the group of unlisted values."""
        missing = {tidy(text) for text in missing}
        rows = tally.rows()
        shown = {value: MISSING if tidy(value) in missing else tidy(value) for value in rows}
        homes = {level_key(m): tidy(g) for g, members in (groups or {}).items() for m in members}
        if others is not None:
            homes = {text.lower(): tidy(others) for text in shown.values()} | homes
        shown = {value: homes.get(text.lower(), text) for value, text in shown.items()}
        by_key: dict[str, Counter[str]] = defaultdict(Counter)
        for value, text in shown.items():
            by_key[text.lower()][text] += int(rows[value])
        label = {key: max(sorted(counts), key=counts.__getitem__) for key, counts in by_key.items()}
        labels = tuple(in_natural_order(list(label.values()), cuts))
        if groups:
            labels = _in_groups_order(labels, {tidy(g).lower(): own for g, own in groups.items()})
        code = {text.lower(): position for position, text in enumerate(labels)}
        merged = [sorted(counts) for counts in by_key.values() if len(counts) > 1]
        codes = {value: code[text.lower()] for value, text in shown.items()}
        members = {key: code[home.lower()] for key, home in homes.items() if home.lower() in code}
        return Levels(labels, codes, merged, members)

    def remarks(self, factor: str) -> Iterator[str]:
        if self.merged:
            example = listed(min(self.merged))
            yield f"{factor}: values that differ only in case are one level, such as {example}."
        by_look = defaultdict(list)
        for label in self.labels:
            by_look[normalize("NFKC", label).lower().rstrip(".,;").replace("\u2019", "'")].append(
                label
            )
        if alike := [labels for labels in by_look.values() if len(labels) > 1]:
            yield (
                f"{factor}: some levels look alike but are typed differently, such as "
                f"{listed(alike[0])}. They are rated apart; if they are one, correct the data."
            )


def _in_groups_order(
    labels: tuple[str, ...], groups: Mapping[str, Sequence[str]]
) -> tuple[str, ...]:
    """As declared. Among values that are in no group, each stands where its first member would."""
    names = [*groups, MISSING]
    if all(label.lower() in names for label in labels):
        return tuple(sorted(labels, key=lambda label: names.index(label.lower())))
    first = {label: tidy((groups.get(label.lower()) or [label])[0]) for label in labels}
    order = {
        level: place for place, level in enumerate(in_natural_order(list(first.values()), None))
    }
    return tuple(sorted(labels, key=lambda label: order[first[label]]))


def with_base(factor: Factor, base: str | None, exposure: Floats, fixed: Iterable[str]) -> Factor:
    """A level that is `fixed` at another relativity than 1 is no default."""
    if base is not None:
        return replace(factor, base=code_of(factor, base, f"factors.{factor.name}.base"))
    is_value = True if factor.values is None else [value is not None for value in factor.values]
    weights = (exposure + 1e-100) * is_value
    weights[list(codes_found(factor, fixed).values())] *= 1e-200
    return replace(factor, base=largest(weights))


def code_of(factor: Factor, level: str, key: str) -> int:
    """Of a level that the spec names under `key`, and that a fit cannot do without."""
    if (code := find_code(factor, level)) is None:
        advice = suggest(level, factor.levels)
        raise InputError(f'{key}: column "{factor.column}" has no level "{level}". {advice}')
    return code


def codes_found(factor: Factor, levels: Iterable[str]) -> dict[str, int]:
    """By level, without those that no row has."""
    return {level: code for level in levels if (code := find_code(factor, level)) is not None}


def find_code(factor: Factor, level: str) -> int | None:
    """None if no row has the level. For a band, any number in it will do."""
    if factor.values is not None:
        return bisect_right(factor.cuts or (), float(level))
    if factor.cuts and re.match(NUMBER, level.strip()):
        level = band_of(float(level), factor.cuts)
    codes = {label.lower(): code for code, label in enumerate(factor.levels)}
    codes = (factor.members or {}) | codes
    return codes.get(level_key(level))


def largest(exposure: Floats) -> int:
    """The first among equals, so that the order of summing cannot decide."""
    return int(np.argmax(exposure >= exposure.max() * (1 - 1e-9)))
