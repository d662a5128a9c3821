"""A policy's experience in SQL: as `Tariff.score` finds it, or from columns of the user's."""

from __future__ import annotations

from functools import reduce
from math import prod
from typing import Any

import numpy as np

from sparkrate.compute.dataset import Workspace
from sparkrate.errors import InputError
from sparkrate.portfolio.levels import MISSING
from sparkrate.sources.source import Source
from sparkrate.sql.expressions import call, choice, double, is_null
from sparkrate.sql.look_ups import looked_up
from sparkrate.sql.statement import plain_name
from sparkrate.sql.translation import TRANSLATIONS
from sparkrate.tariff.effects import OwnEffect
from sparkrate.tariff.export.sql.models import RATES, as_float
from sparkrate.tariff.export.sql.rows import SqlRows
from sparkrate.tariff.scale import SCALE_COLUMNS, new_policy, relativities
from sparkrate.tariff.tariff import Tariff

FACTOR, (LEVEL, RELATIVITY) = "bonus_malus_factor", SCALE_COLUMNS
MOST_EFFECTS = 100_000  # in one statement
_REMEDY = (
    f"Export with --experience-columns, so that the SQL reads each policy's {FACTOR} from a "
    "column of that name. In Python, pass experience_columns=True."
)


def experience_columns(tariff: Tariff) -> list[str]:
    has_column = {FACTOR: tariff.own_effects, LEVEL: tariff.scale}
    return [name for name, is_needed in has_column.items() if is_needed]


def experience_of(
    tariff: Tariff, rows: SqlRows, source: Source, is_given: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its columns in `scores`, and by column the rows whose given value is impossible."""
    figures: dict[str, Any] = {}
    impossible = {}
    if tariff.own_effects and is_given:
        factor = call("COALESCE", rows.numbers(source.column(FACTOR, FACTOR)), 1.0)
        figures[FACTOR], impossible[FACTOR] = factor, (factor <= 0) | np.isinf(factor)
    elif tariff.own_effects:
        effects = zip(tariff.own_effects, _effects(tariff), strict=True)
        figures[FACTOR] = prod(_effect(own, found, rows, source) for own, found in effects)
    if tariff.scale and is_given:
        given = rows.numbers(source.column(LEVEL, LEVEL))
        level = call("COALESCE", given, new_policy(tariff.scale)[0])
        relativity = as_float(choice(level, dict(enumerate(relativities(tariff.scale).tolist()))))
        figures |= {LEVEL: level, RELATIVITY: relativity}
        impossible[LEVEL] = is_null(relativity)
    elif tariff.scale:
        figures |= dict(zip(SCALE_COLUMNS, map(double, new_policy(tariff.scale)), strict=True))
    return {name: own.named(name, RATES) for name, own in figures.items()}, impossible


def _effects(tariff: Tariff) -> list[dict[str, float]]:
    """For each of the tariff's own effects, its value by group."""
    group = tariff.own_effects[0].group
    if tariff.effects is None:
        raise InputError(
            f"This tariff has an effect for each {group}, and those are in its run's "
            f"random_effects table, which a tariff from JSON lacks. {_REMEDY}"
        )
    with (workspace := Workspace()).cleanup:
        parts = tariff.effects(workspace).parts
        own_effects = tariff.own_effects
        count = parts.sum(lambda part: sum(len(own.among(part)) for own in own_effects))
        if count > MOST_EFFECTS:
            raise InputError(
                f"This tariff has {count:,} effects, one for each {group}, and a statement may "
                f"list {MOST_EFFECTS:,}. {_REMEDY}"
            )
        found = [own.lookup(parts, "effect").entries for own in own_effects]
        return [
            {row["level"]: row["effect"] for part in entries for row in part.to_pylist()}
            for entries in found
        ]


def _effect(own: OwnEffect, effects: dict[str, float], rows: SqlRows, source: Source) -> Any:
    """The group is named as `Groups.levels` names it."""
    keys = [rows.stored(column).key for column in own.groups_in(source).columns]
    if len(keys) > 1:
        keys = [call("replace", call("replace", key, "\\", "\\\\"), ":", "\\:") for key in keys]
    group = reduce(lambda outer, inner: TRANSLATIONS["||"](outer, ":", inner), keys)
    group = call("COALESCE", group, MISSING) if own.missing_is_group else group
    stem = plain_name(own.group)
    found = looked_up(group, dict(sorted(effects.items())), f"{stem}_effects", ("id", "effect"))
    return as_float(call("COALESCE", found, 1.0)).named(f"{stem}_effect", RATES)
