"""Keys that find nothing to act on in the sources: no such format, column or value."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from sparkrate.compute.dataset import Dataset
from sparkrate.errors import InputError, listed, suggest
from sparkrate.portfolio.factors import find_code
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.level_totals import Tally
from sparkrate.portfolio.levels import Factor, level_key, tidy
from sparkrate.portfolio.scan import Reader
from sparkrate.price_warnings import PriceWarning
from sparkrate.spec.candidates import OTHER_CLAIMS
from sparkrate.spec.idle_keys import Idle, idle_key_warnings, keys_under, warnings_for
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import cover_factor
from sparkrate.spec.sources import Input
from sparkrate.stats.block import Block, Integers

# The formats that read each key.
_FORMATS = {
    "sheet": ("xlsx",),
    "delimiter": ("csv",),
    "multiline": ("csv",),
    "encoding": ("csv", "jsonl"),
}


def key_warnings(inputs: Inputs, *, is_all_read: bool = True) -> list[str]:
    """Of all the keys that have no effect. `is_all_read` says that no scan is still to come."""
    spec, warnings = inputs.spec, idle_key_warnings(inputs.spec)
    if spec.engine.mode == "driver" and all(own.on_spark is None for own in inputs.sources):
        idle = keys_under("engine", "cache", "scratch"), "in driver mode Spark keeps no data"
        warnings += warnings_for(spec, [idle])
    for reader in inputs.readers:
        options: Input = getattr(spec, reader.section)
        if reader.replaces_source:  # the keys describe the spec's own source, and not this one
            continue
        warnings += warnings_for(spec, _format_keys(reader))
        if not is_all_read:
            continue
        warnings += warnings_for(spec, _value_keys(reader))
        if absent := [marker for marker in options.missing if marker not in reader.markers_found]:
            warnings.append(
                f"{reader.section}.missing: {listed(absent, 10)} "
                f"{'matches' if len(absent) == 1 else 'match'} no value in the columns that the "
                "fit reads. Check the spelling and the case, or remove it."
            )
    return warnings


def unmatched_groups(factor: str, groups: Mapping[str, Sequence[str]], tally: Tally) -> list[str]:
    """A value that was meant for a group and misses it is priced by itself."""
    if not groups:
        return []
    found = {level_key(value): tidy(value) for value in tally.rows()}
    grouped = {level_key(member) for members in groups.values() for member in members}
    others = [value for key, value in found.items() if key not in grouped]
    warnings: list[str] = []
    for group, members in groups.items():
        absent = [member for member in members if level_key(member) not in found]
        if members and not absent:
            continue
        advice = "Remove it, unless it is for policies to come."
        if others and absent:
            advice = f"Values in no group are rated by themselves. {suggest(absent[0], others)}"
        place = f"factors.{factor}.groups.{group}"
        if len(absent) == len(members):
            warnings.append(PriceWarning(f"{place}: the group matches no row. {advice}"))
        else:
            verb = "matches" if len(absent) == 1 else "match"
            warning = f"{place}: {listed(absent, 10)} {verb} no row. {advice}"
            warnings.append(PriceWarning(warning) if others else warning)
    return warnings


def unmatched_fixed_levels(spec: Spec, factors: Mapping[str, Factor]) -> Iterator[str]:
    """The fit passes over them, so a level that was misspelled keeps its fitted relativity."""
    sections: dict[str, Mapping[str, object]] = {"premium": spec.premium.fixed}
    sections |= {f"{own.section}.{name}": own.fixed for name, own in spec.declared}
    for place, fixed in sections.items():
        for name, levels in fixed.items():
            for level, relativity in levels.items() if isinstance(levels, dict) else ():
                if find_code(factors[name], level) is None:
                    yield PriceWarning(
                        f'{place}.fixed.{name}: the level "{level}" matches no row, so its '
                        f"relativity of {relativity:g} is not in the tariff. Correct it, or remove "
                        f"it. {suggest(level, factors[name].levels)}"
                    )


def types_without_holders(spec: Spec, tallies: Mapping[str, Tally]) -> tuple[str, ...]:
    """The claim types whose cover holds for no usable row."""
    return tuple(kind for kind in spec.covers if "true" not in tallies[cover_factor(kind)].rows())


def unmatched_cover(claim_type: str) -> str:
    return (
        f"premium.cover.{claim_type}: the cover matches no row, so there is nothing to fit "
        f"{claim_type} to, and no policy is charged for it. Check its values: text must match in "
        "case, too."
    )


def unmatched_claim_types(spec: Spec, blocks: Dataset[Block], unheld: Collection[str]) -> list[str]:
    """A type whose columns are empty costs nothing. A name that no claim has must be a mistake.

    The types in `unheld` have no claims because no policy holds their cover.
    """
    if not (kinds := spec.claim_types):
        return []

    def entries(block: Block) -> Integers:
        assert block.claims is not None
        return np.bincount(block.claims["type"], minlength=len(kinds))

    absent = [kind for kind, own in zip(kinds, blocks.sum(entries), strict=True) if not own]
    absent = [kind for kind in absent if kind not in unheld]
    if spec.policies.claim_types:
        return [
            PriceWarning(
                f"policies.claim_types.{kind}: no row has a claim of this type, so it adds nothing "
                "to any price. Check its columns, or remove it."
            )
            for kind in absent
        ]
    if named := [kind for kind in absent if kind != OTHER_CLAIMS]:
        raise InputError(
            f"claims.type: there is no claim of type {listed(named)} to fit to. Correct the name "
            "where a model or the premium gives it."
        )
    return []


def _format_keys(reader: Reader) -> Iterator[Idle]:
    source, section = reader.source, reader.section
    kind = f"the source is {source.format}" if source.format else "the source is no file"
    if source.format is None:
        yield [f"{section}.format"], kind
    idle = [key for key, formats in _FORMATS.items() if source.format not in formats]
    yield keys_under(section, *idle), kind


def _value_keys(reader: Reader) -> Iterator[Idle]:
    source, section = reader.source, reader.section
    columns = [column for column in source.columns if column.position in reader.positions_read]
    if source.always_points:
        yield [f"{section}.decimal"], "this format always has decimal points"
    if not any(column.kind == "text" for column in columns):
        yield [f"{section}.decimal"], "no column of text is read"
    as_dates = reader.date_columns | reader.scope.date_columns
    if all(column.kind == "date" for column in as_dates):
        yield [f"{section}.dates"], "no text or number is read as a date"
    if not any(column.type == pa.timestamp("us", "UTC") for column in columns):
        yield [f"{section}.time_zone"], "no column of instants is read"


def unmatched_years(spec: Spec, cohort: Factor | None) -> list[str]:
    """Of the years under `premium.development` that no row has."""
    if cohort is None or cohort.span is None or cohort.values is None:
        return []
    first, last = cohort.span
    seen = {int(year) for year in cohort.values if year is not None}
    return [
        PriceWarning(
            f"premium.development.{year}: no row is of that year, so its factors develop nothing. "
            f"The years run from {first:g} to {last:g}. Correct the year, or remove it."
        )
        for year in spec.premium.development
        if year not in seen
    ]
