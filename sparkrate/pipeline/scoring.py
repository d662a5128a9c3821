"""`score`: applies a stored tariff to a portfolio, and publishes the scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sparkrate.errors import InputError, counted
from sparkrate.naming import column_names
from sparkrate.portfolio.ledger import Ledger, Totals
from sparkrate.portfolio.policies import PolicyRows
from sparkrate.portfolio.rejects import REASON, REJECTS_SCHEMA, rejects_table, too_many_rejects
from sparkrate.rating.scoring import UNREADABLE, Rating, unseen_error, unseen_reason
from sparkrate.runtime.session import spark_session
from sparkrate.spec.load import SpecSource, load_spec
from sparkrate.spec.model import Spec
from sparkrate.store.delta import Tables
from sparkrate.store.runs import Draft, Run, require_run

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

_SCORE_COLUMNS = (
    *("exposure", "frequency", "risk_class", "bonus_malus_factor"),
    *("severity", "risk_premium", "premium"),
)


def score(
    spec: SpecSource,
    *,
    policies: Any = None,
    run_id: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """Scores the spec's policies, or the given ones, with its latest tariff or that of `run_id`."""
    from pyspark.sql import Observation
    from pyspark.sql import functions as F

    loaded = load_spec(spec, overrides)
    rows, tables = PolicyRows(loaded.policies, policies), Tables(loaded.output)
    draft = Draft(tables, loaded, "score")
    with draft.stages("Loading the tariff"):
        fitted = require_run(tables, loaded.name, "fit", run_id)
        tariff = fitted.tariff
    rating, parser = tariff._rating, rows.parser
    ids = rows.id_columns()
    exposure, warnings = _exposure(rows)
    rated = rating.rate(
        rows.source.frame.withColumn("exposure", exposure), parser, loaded.scoring.unseen_levels
    )

    with draft.writing():
        with draft.stages("Scoring"):
            observation, measures = Observation(), _measures(rating)
            counting = rated.observe(
                observation, *(m.alias(f"m{i}") for i, m in enumerate(measures.values()))
            )
            kept = rating.with_experience(
                counting.where(F.col(REASON).isNull()), parser, tariff._effects
            )
            names = column_names((column.name for column in ids), _SCORE_COLUMNS)
            keys = (parser.key(column).alias(name) for column, name in zip(ids, names, strict=True))
            draft.write({"scores": kept.select(*keys, "exposure", *rating.outputs)})
            found = {key: observation.get.get(f"m{i}") or 0 for i, key in enumerate(measures)}
        with draft.stages("Accounting for the rows"):
            ledger, rejects = _account(found, rated, rows)
            _refuse_if_unsound(loaded, ledger, rejects, rating, rated, rows)
            draft.write({"rejects": rejects})
        warnings += _unseen_warnings(found, rating, loaded.scoring.unseen_levels)
        summary = {
            "mean_frequency": found["frequency",] / found["used", "rows"]
            if ledger.used.rows
            else None,
            "unseen": {each.name: found["unseen", each.name] for each in rating.factors},
        }
        return draft.publish(
            ledger,
            [rows.source],
            summary,
            tariff_run_id=fitted._record["tariff_run_id"],
            model=tariff.model,
            warnings=warnings,
            passes=1,
        )


def _exposure(rows: PolicyRows) -> tuple[Column, list[str]]:
    """A rate is per year, so quotes that have no exposure yet can be scored all the same."""
    from pyspark.sql import functions as F

    if absent := [name for name in rows.exposure_names() if rows.source.find(name) is None]:
        warning = f'{rows.source.label} has no column "{absent[0]}", so exposure is left empty.'
        return F.lit(None).cast("double"), [warning]
    return rows.exposure(), []


def _measures(rating: Rating) -> dict[tuple[str, ...], Column]:
    """Taken while the scores are written, so that a clean portfolio is scanned once."""
    from pyspark.sql import functions as F

    used = F.col(REASON).isNull()
    exposure = F.when(F.abs("exposure") < float("inf"), F.col("exposure"))
    return {
        ("read", "rows"): F.count("*"),
        ("read", "exposure"): F.sum(exposure),
        ("used", "rows"): F.count_if(used),
        ("used", "exposure"): F.sum(F.when(used, exposure)),
        ("frequency",): F.sum(F.when(used, F.col("frequency"))),
        **{("unseen", name): F.count_if(unseen) for name, unseen in rating.unseen().items()},
    }


def _account(
    found: Mapping[tuple[str, ...], float], rated: DataFrame, rows: PolicyRows
) -> tuple[Ledger, DataFrame]:
    from pyspark.sql import functions as F

    read, used = (Totals(found[key, "rows"], found[key, "exposure"]) for key in ("read", "used"))
    if not read.rows:
        raise InputError(f"{rows.source.label} has no rows.")
    if read.rows == used.rows:
        return Ledger(read, used), spark_session().createDataFrame([], REJECTS_SCHEMA)
    exposure = F.sum(F.when(F.abs("exposure") < float("inf"), F.col("exposure")))
    by_reason = rated.where(F.col(REASON).isNotNull()).groupBy(REASON).agg(F.count("*"), exposure)
    reasons = {why: Totals(count, years or 0.0) for why, count, years in by_reason.collect()}
    return Ledger(read, used, reasons), rejects_table(rows.source, rated)


def _refuse_if_unsound(
    spec: Spec,
    ledger: Ledger,
    rejects: DataFrame,
    rating: Rating,
    rated: DataFrame,
    rows: PolicyRows,
) -> None:
    if UNREADABLE in ledger.reasons:
        raise rows.parser.explain_unreadable()
    if ledger.reasons and spec.scoring.unseen_levels == "fail":
        raise unseen_error(rating, rated, rows.parser) or AssertionError(ledger.reasons)
    if excess := ledger.excess_of_rejects(spec.rejects.max_share):
        raise too_many_rejects(ledger, rejects, excess, spec.rejects.max_share)


def _unseen_warnings(
    found: Mapping[tuple[str, ...], float], rating: Rating, unseen_levels: str
) -> list[str]:
    warnings = []
    for factor in rating.factors:
        outcome = "rejected"
        if factor.name == rating.rates.random:
            outcome = "given an effect of 1"
        elif unseen_levels == "base":
            outcome = f'rated as the base level, "{factor.levels[factor.base]}"'
        if rows := found["unseen", factor.name]:
            warnings.append(
                f"{counted(rows, 'row')} with an {unseen_reason(factor.name)}: {outcome}."
            )
    return warnings
