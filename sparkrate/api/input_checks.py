"""Goes on past a first problem, to list all that stand between a spec and a fit."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from sparkrate.compute.dataset import Workspace
from sparkrate.errors import InputError
from sparkrate.portfolio.evaluation import DerivedColumn
from sparkrate.portfolio.exclusion import Where
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.spec.error_recovery import MODEL_SECTIONS, without_mistakes
from sparkrate.spec.factors import FactorSpec
from sparkrate.spec.model import Spec
from sparkrate.spec.operations import Engine
from sparkrate.spec.sources import ClaimsSpec, Input, Policies, Reading

# Each further problem with the levels costs a scan.
MOST_SCANS = 10

NamedColumn = tuple[str, str, Reading]  # a column, the key that names it, and how it is read


def all_problems(
    entries: dict[str, Any],
    label: str,
    given: Mapping[str, Any],
    read: Callable[[dict[str, Any]], Any],
) -> list[str]:
    """`given` has the caller's DataFrames by section. `read` reads a spec's portfolio."""
    entries, lines, changed = without_mistakes(Spec, entries)
    problems = [f"{label}: {line}" for line in lines]
    factors = {
        name: factor
        for name, keys in _section(entries, "factors").items()
        if (factor := _valid(FactorSpec, keys or {})) and ("factors", name) not in changed
    }
    others: list[NamedColumn] = [
        (column, f"factors.{name}", "number" if _is_number(factor) else "text")
        for name, factor in factors.items()
        for column in factor.coordinates or [factor.column or name]
    ]
    broken: set[str] = set()
    mode = (_valid(Engine, _section(entries, "engine")) or Engine()).mode
    sources: dict[str, type[Input]] = {"policies": Policies, "claims": ClaimsSpec}
    for section, kind in sources.items():
        if section not in entries:
            continue
        options = _valid(kind, entries[section])
        if options is None or (section, "source") in changed:
            broken.add(section)
            continue
        wanted = [(name, f"{section}.{key}", reading) for name, key, reading in options.columns]
        wanted += [*others, *_model_columns(entries)] if section == "policies" else []
        if lost := [at for at in changed if at[:2] in ((section, "columns"), (section, "where"))]:
            options = _with_stand_ins(options, lost)
            broken.add(section)
        found, keys = _source_problems(options, section, given.get(section), wanted, mode)
        problems, broken = problems + found, broken | keys
    # A factor that has lost its bands would only be refused for its many values.
    broken |= {f"factors.{at[1]}" for at in changed if at[0] == "factors" and len(at) > 1}
    sound = [name for name in factors if f"factors.{name}" not in broken]
    return problems + list(_portfolio_problems(entries, sound, broken, read))


def _with_stand_ins(options: Input, lost: list[tuple[Any, ...]]) -> Input:
    """A column whose SQL has a mistake is null, so that its uses are no further problems.

    A `where` with a mistake holds for no row, since any of them may be one that it excludes.
    """
    stand_ins = {str(at[2]): "null" for at in lost if at[1] == "columns" and len(at) > 2}
    where = "false" if any(at[1] == "where" for at in lost) else options.where
    return options.model_copy(update={"derived": stand_ins | options.derived, "where": where})


def _section(entries: Mapping[str, Any], key: str) -> dict[str, Any]:
    return entries[key] if isinstance(entries.get(key), dict) else {}


def _valid(kind: Any, entries: Any) -> Any:
    with suppress(ValueError):
        return kind.model_validate(entries)


def _is_number(factor: FactorSpec) -> bool:
    return bool(factor.bands or factor.is_numeric or factor.coordinates)


def _models(entries: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for section in MODEL_SECTIONS:
        for name in _section(entries, section):
            yield f"{section}.{name}", _section(entries[section], name)


def _terms(model: Any) -> list[Any]:
    terms = model.get("terms") if isinstance(model, dict) else None
    return terms if isinstance(terms, list) else [terms]


def _model_columns(entries: Mapping[str, Any]) -> Iterator[NamedColumn]:
    if isinstance(folds := _section(entries, "cross_validation").get("column"), str):
        yield folds, "cross_validation.column", "text"
    for place, model in _models(entries):
        for group in _section(model, "random"):
            if group not in _section(entries, "factors") and not re.search("[/:]", str(group)):
                yield str(group), f"{place}.random", "text"


def _source_problems(
    options: Input, section: str, given: Any, wanted: list[NamedColumn], mode: str
) -> tuple[list[str], set[str]]:
    """And the keys whose columns are unusable; or the section, if its rows are."""
    try:
        reader = Reader.open(options, section, given, mode)
    except InputError as error:
        return [str(error)], {section}
    problems = reader.scope.problems({f"{section}.where": options.where})
    broken = {section} if problems else set()
    try:
        where = Where.of(reader, options.where, f"{section}.where")
    except InputError:
        where = Where.of(reader, "false", f"{section}.where")
    parsed: list[tuple[SourceColumn, str, Reading]] = []
    find = {
        "text": reader.source.column,
        "number": reader.number_column,
        "date": reader.date_column,
        "year": reader.year_column,
    }
    for name, key, reading in wanted:
        try:
            column = find[reading](name, key)
        except InputError as error:
            problems.append(str(error))
            broken.add(key)
        else:
            if reading != "text" or isinstance(column, DerivedColumn):
                parsed.append((column, key, reading))

    def parse(rows: Rows) -> None:
        rows = where.included(rows) if where else rows
        read = {"text": rows.stored, "number": rows.numbers, "date": rows.days, "year": rows.years}
        for column, _, reading in parsed:
            read[reading](column)

    with (workspace := Workspace()).cleanup:
        columns = wanted_of(column for column, _, _ in parsed)
        columns |= where.wanted if where else Wanted(())
        findings = reader.try_scan(columns, partial(map, parse), workspace).findings
    problems += findings.problems(reader.source, reader.parser, section)
    unreadable = {(name, noun) for _, name, noun in findings.unreadable}
    named = {(column.name, f"{reading}s") for column, _, reading in parsed}
    broken |= {key for c, key, reading in parsed if (c.name, f"{reading}s") in unreadable}
    if unreadable - named:  # in an expression, which any key may depend on
        broken.add(section)
    return problems, broken | ({section} if findings.is_damaged else set())


def _portfolio_problems(
    entries: Mapping[str, Any],
    factors: list[str],
    broken: set[str],
    read: Callable[[dict[str, Any]], Any],
) -> Iterator[str]:
    """Reads what is sound with plain models, and sets each new problem aside in turn."""
    needed = {"policies", "policies.claim_count", "claims", "claims.policy", "claims.date"}
    if any(key.startswith("policies.claim_types") for key in broken):
        return
    if broken & needed or ("claims" in entries and any(k.startswith("policies") for k in broken)):
        return
    spec: dict[str, Any] = {"name": "check", "output": "unused", "cross_validation": False}
    for section in {"policies", "claims", "rejects", "engine"} & entries.keys():
        own = _section(entries, section).items()
        spec[section] = {key: value for key, value in own if f"{section}.{key}" not in broken}
    if cover := _section(entries, "premium").get("cover"):  # it decides which counts may be empty
        spec["premium"] = {"cover": cover}
    random = {group for _, model in _models(entries) for group in _section(model, "random")}
    factors = [name for name in factors if name not in random]
    models = next(
        (section for section in MODEL_SECTIONS if _section(entries, section)), "frequency"
    )
    for _ in range(MOST_SCANS):
        spec["factors"] = {name: entries["factors"][name] for name in factors}
        spec[models] = {
            name: {"terms": [factor for factor in factors if factor in _terms(model)]}
            for name, model in (_section(entries, models) or {"plain": {}}).items()
        }
        if _valid(Spec, spec) is None:
            return
        try:
            read(spec)
            return
        except InputError as error:
            yield (message := str(error))
        blamed = [
            name
            for name in factors
            if re.search(rf"factors\.{re.escape(name)}(?!\w)|{{{re.escape(name)}: ", message)
        ]
        if blamed:
            factors = [name for name in factors if name not in blamed]
        elif "rejects.max_share" in message:
            spec["rejects"] = spec.get("rejects", {}) | {"max_share": 1}
        elif "rejects.max_amount_share" in message:
            spec["rejects"] = spec["rejects"] | {"max_amount_share": 1}
        else:
            return
