"""The effects of policies and fleets. Their values stay in a table: there may be millions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.compute.dataset import Dataset, Workspace
from sparkrate.errors import InputError
from sparkrate.portfolio.levels import MISSING, R_NUMBER, written_out
from sparkrate.portfolio.lookups import Lookup, column_of
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.arrays import flags
from sparkrate.sources.source import Source, SourceColumn

if TYPE_CHECKING:
    from sparkrate.compute.large_table import LargeTable
    from sparkrate.tariff.tariff import Tariff

Values = Callable[[pa.Array], dict[str, Any]]  # from the rows' groups to their `effect`

# Of `random_effects`, the columns that scoring reads.
EFFECT_COLUMNS = ["model", "group", "level", "effect", "exposure"]


@dataclass(frozen=True)
class OwnEffect:
    """What a tariff knows of the effect that each policy or fleet has of its own."""

    model: str
    group: str
    columns: list[str]
    kind: str = "gamma"  # or normal; or credibility
    alpha: float | None = None  # None for no heterogeneity; and in format 1, which did not store it
    # Its place among the effects that are integrated out, the outermost first. New history
    # updates those, and the others keep their fitted values.
    depth: int | None = 0
    missing_is_group: bool = False  # whether the rows that name no group share one effect

    def as_json(self) -> dict[str, Any]:
        keys = ("model", "group", "columns", "kind", "alpha", "depth", "missing_is_group")
        return {key: getattr(self, key) for key in keys}

    def groups_in(self, source: Source) -> Groups:
        columns = [source.column(name, f"the effect of {self.group}") for name in self.columns]
        return Groups(columns, self.missing_is_group)

    def among(self, effects: pa.Table) -> pa.Table:
        """Its own rows of `random_effects`."""
        is_own = pc.and_(
            pc.equal(effects["model"], self.model), pc.equal(effects["group"], self.group)
        )
        return effects.filter(is_own)

    def lookup(self, effects: Dataset[pa.Table], name: str) -> Lookup:
        """Gives each group's effect as the column `name`. A new group has 1."""

        def entries(table: pa.Table) -> pa.Table:
            own = self.among(table)
            return pa.table({"level": own["level"].cast(pa.string()), name: own["effect"]})

        return Lookup(effects.map(entries), {name: 1.0})


def stored_effects(tariff: Tariff, workspace: Workspace) -> LargeTable | None:
    if not tariff.own_effects:
        return None
    if tariff.effects is None:
        raise InputError(
            f"This tariff has an effect for each {tariff.own_effects[0].group}, and those are in "
            "its run's random_effects table. Score with sparkrate.open_run(spec).tariff."
        )
    return tariff.effects(workspace)


def effects_in_memory(tariff: Tariff, workspace: Workspace) -> list[Values]:
    """A look-up for each of the tariff's own effects."""
    if (effects := stored_effects(tariff, workspace)) is None:
        return []
    return [own.lookup(effects.parts, "effect").in_memory() for own in tariff.own_effects]


def with_levels_written_out(effects: pa.Table) -> pa.Table:
    """Rows of `random_effects` from before format 3, which kept R's id 1e+05 as it stood."""
    levels = column_of(effects, "level")
    has_exponent = flags(pc.match_substring_regex(levels, f"(^|:){R_NUMBER}(:|$)"))
    if not has_exponent.any():
        return effects
    old = levels.filter(has_exponent).to_pylist()
    new = pa.array([":".join(map(written_out, level.split(":"))) for level in old], levels.type)
    place = effects.column_names.index("level")
    return effects.set_column(place, "level", pc.replace_with_mask(levels, has_exponent, new))


@dataclass(frozen=True)
class Groups:
    """The columns of a source that name each row's group."""

    columns: Sequence[SourceColumn]
    missing_is_group: bool = False

    def levels(self, rows: Rows) -> pa.Array:
        """As `random_effects` names them, or as whole numbers. Null for a row that is in none."""
        levels = rows.keys(self.columns).joined()
        return levels.cast(pa.string()).fill_null(MISSING) if self.missing_is_group else levels
