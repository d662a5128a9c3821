"""Writes the statement, by running the scorer on expressions in the place of arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from textwrap import wrap
from typing import Any

import pyarrow as pa

from sparkrate.errors import InputError, listed
from sparkrate.naming import making_way
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.levels import MISSING
from sparkrate.portfolio.scan import Reader
from sparkrate.progress import log
from sparkrate.sources.source import Source, name_key, text_columns
from sparkrate.sql.dialects import TITLES, Dialect
from sparkrate.sql.expressions import Expression, call, case, double, is_null, sql
from sparkrate.sql.statement import Statement, plain_name
from sparkrate.stats.block import Block, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tariff.coding import FactorColumns
from sparkrate.tariff.export.names import model_names, type_suffixes
from sparkrate.tariff.export.sql.experience import experience_columns, experience_of
from sparkrate.tariff.export.sql.levels import LEVELS, band_of, level_of
from sparkrate.tariff.export.sql.models import (
    CURVES,
    MEANS,
    PREMIUM,
    RATES,
    SqlClaimSizes,
    SqlCodedRows,
)
from sparkrate.tariff.export.sql.reading import READING
from sparkrate.tariff.export.sql.rows import DERIVING, SqlRows
from sparkrate.tariff.scale import SCALE_COLUMNS
from sparkrate.tariff.scorer import Scorer, impossible_reason, score_type, with_experience
from sparkrate.tariff.tariff import Tariff
from sparkrate.version import __version__

_TABLE, _CHECKS = "policies", "checks"
_STAGES = {
    READING: "Read each column from its text, whatever type it is stored as.",
    DERIVING: "Work out the derived columns.",
    LEVELS: "Find each factor's level or number, and the policy's terms.",
    CURVES: "Place each number on its line or spline.",
    RATES: "Look up the relativities, and the coefficients of the curves.",
    MEANS: "Work out what each model expects, per year or per claim.",
    PREMIUM: "Take the steps to the premium.",
    _CHECKS: "Give the first reason why a row cannot be rated, if there is one.",
}


def statement_of(tariff: Tariff, dialect: Dialect, reads_experience: bool = False) -> str:
    """With `reads_experience`, the table has each policy's own factor and level in the scale."""
    if reads_experience and not experience_columns(tariff):
        raise InputError(
            "This tariff has neither a bonus-malus scale nor an effect for each policy, so there "
            "are no experience columns to read. Leave that option out."
        )
    names = _columns(tariff, reads_experience)
    reader = Reader.of(Source(_TABLE, text_columns(names)), tariff.reading, _TABLE)
    sizes: dict[Any, Any] = {k: SqlClaimSizes(**vars(own)) for k, own in tariff.claim_sizes.items()}
    scorer = Scorer.of(replace(tariff, claim_sizes=sizes), reader, tariff.unseen_levels)

    rows: Any = SqlRows(reader.parser)
    coded = scorer.as_priced(_coded(scorer.tariff, scorer.factors, rows))
    terms = scorer.terms.read(rows, coded.block.codes)
    named: list[tuple[str, Any]] = [("discount", terms.discount), ("old_premium", terms.current)]
    for name, term in [*named, *(("deductible", own) for own in terms.deductibles.values())]:
        if isinstance(term, Expression):
            term.named(name, LEVELS)
    source = reader.deriving(tariff.derived).source
    experience, impossible = experience_of(tariff, rows, source, reads_experience)
    a_priori, rules = scorer.figures_and_rules(coded, cache(coded.mean), terms, rows.unreadable)
    rules |= {impossible_reason(name): holds for name, holds in impossible.items()}
    figures: dict[str, Any] = a_priori | experience
    if tariff.class_cuts is not None:
        figures["risk_class"] = _class_of(figures["frequency"], tariff.class_cuts)
    figures = with_experience(replace(tariff, scale=None), figures, 1, None, None)

    outputs = tariff.frame_outputs
    if reads_experience and tariff.scale:
        outputs = list(dict.fromkeys([*outputs, *SCALE_COLUMNS]))
    reason = case(*((holds, text) for text, holds in rules.items())).named("reject_reason", _CHECKS)
    results = {name: _result(name, figures.get(name), reason) for name in outputs}
    results["reject_reason"] = reason
    moved = zip(names, making_way(names, results), strict=True)
    clashing = {old: new for old, new in moved if old != new}
    heading = list(_heading(tariff, names, dialect, reads_experience))
    if dialect == "duckdb":
        heading += [f"The row's own {old} comes back as {new}." for old, new in clashing.items()]
        return Statement(_TABLE, results, _STAGES, dialect, clashing).text(heading)
    if clashing:  # these databases cannot leave a column out of a *
        note = (
            f"The result has two columns named {listed(clashing)}: first the tariff's, and then "
            "the row's own. To make a view of it, name its columns: CREATE VIEW priced (...) AS."
        )
        log.warning("%s", note)
        heading += wrap(note, 97)
    return Statement(_TABLE, results, _STAGES, dialect).text(heading)


def _columns(tariff: Tariff, reads_experience: bool) -> list[str]:
    """Those that the user's table must have."""
    wanted = [*tariff.columns, *tariff.optional_columns]
    if reads_experience:
        wanted = [*tariff.rating_columns, *tariff.optional_columns, *experience_columns(tariff)]
    return list({name_key(name): name for name in needs_of(tariff.derived, wanted)[1]}.values())


def _coded(tariff: Tariff, factors: FactorColumns, rows: SqlRows) -> SqlCodedRows:
    """As `FactorColumns.code`."""
    codes, values, unseen, impossible, far = (dict[str, Any]() for _ in range(5))
    for finder in factors.finders:
        factor, name, stem = finder.factor, finder.factor.name, plain_name(finder.factor.name)
        if name in tariff.covers.values():
            codes[name] = rows.stored(finder.column).read("boolean").value
        elif factor.values is not None:
            number = rows.numbers(finder.column)
            if MISSING not in factor.levels:
                unseen[name] = is_null(number)
            value, impossible[name], is_far = factors.on_line(
                factor, number, unseen.get(name, False)
            )
            values[number_key(name)] = value.named(f"{stem}_rated", LEVELS)
            if is_far is not None:
                far[name] = is_far
        else:
            if factor.cuts is None:
                found = level_of(finder.index, rows.stored(finder.column))
            else:
                found = band_of(finder.index, rows.numbers(finder.column))
            unseen[name] = is_null(found.named(f"{stem}_found", LEVELS))
            level = call("COALESCE", found, factor.levels[factor.code_of_unseen])
            codes[name] = level.named(f"{stem}_level", LEVELS)
    by_name = {factor.name: factor for factor in tariff.factors}
    return SqlCodedRows(Block(codes, values), unseen, impossible, far, by_name, _names(tariff))


def _names(tariff: Tariff) -> Mapping[LinearModel, str]:
    names = dict(zip((own.rates for own in tariff.scored), model_names(tariff.scored), strict=True))
    suffixes, kinds = type_suffixes(tariff.scored), {c: kind for kind, c in tariff.covers.items()}
    for part in tariff.pricing.smoothed_parts if tariff.pricing else ():
        names[part] = "smoothed_rate" + (suffixes[kinds[part.cover]] if part.cover else "")
    return dict.fromkeys(tariff.linear_models, "claim_size") | names


def _class_of(frequency: Expression, cuts: list[float]) -> Any:
    highest_first = enumerate(reversed(cuts), 1)
    return case(*((frequency >= cut, n) for n, cut in highest_first), otherwise=len(cuts) + 1)


def _result(name: str, figure: Any, reason: Expression) -> Expression:
    """A row that has a reason has no figures."""
    if isinstance(figure, Expression):
        figure.named(name, PREMIUM)
    figure = case((is_null(reason), figure))
    is_whole = pa.types.is_integer(score_type(name))
    return sql("CAST({0} AS INTEGER)", figure) if is_whole else double(figure)


def _heading(
    tariff: Tariff, columns: list[str], dialect: Dialect, reads_experience: bool
) -> Iterator[str]:
    yield f"The tariff {tariff.name}, for {TITLES[dialect]}. Written by sparkrate {__version__}."
    yield from wrap(
        f"It gives the figures of each row of the table or view {_TABLE}, and then the row's own "
        "columns. A row that cannot be rated has a reject_reason in the place of its figures. "
        "The table must have these columns, of any type:",
        97,
    )
    yield from (f"* {name}" for name in columns)
    for own in needs_of(tariff.derived, [*tariff.columns, *tariff.optional_columns])[0]:
        yield f"{own.name} is worked out as: {own.sql}"
    if tariff.scale and not reads_experience:
        yield "Every row counts as a new policy in the bonus-malus scale."
