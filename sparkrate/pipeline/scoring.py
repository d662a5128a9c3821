"""`score`: applies a stored tariff to a portfolio, and publishes the scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sparkrate.errors import InputError, counted
from sparkrate.naming import column_names
from sparkrate.portfolio.ledger import Ledger, Totals
from sparkrate.portfolio.policies import PolicyRows
from sparkrate.portfolio.rejects import REASON, REJECTS_COLUMNS, rejects_table, too_many_rejects
from sparkrate.rating.scoring import IRREGULAR, UNREADABLE, Rating, unseen_error, unseen_reason
from sparkrate.runtime.session import spark_session
from sparkrate.spec.load import SpecSource, load_spec
from sparkrate.spec.model import Spec
from sparkrate.store.delta import Tables
from sparkrate.store.runs import Draft, Run, contents, find_run

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

# With those that premiums will need, so that no id column has to change its name then.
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
        fitted = find_run(tables, loaded.name, "fit", run_id)
        tariff = fitted.tariff
    spark_session()  # column expressions need one
    rating, parser, ids = tariff._rating, rows.parser, rows.id_columns()
    exposure, warnings = _exposure(rows)

    def rate(frame: DataFrame) -> DataFrame:
        return rating.rate(
            frame.withColumn("exposure", exposure), parser, loaded.scoring.unseen_levels
        )

    rated = rate(rows.source.frame)
    with draft.writing():
        with draft.stages("Scoring"):
            observation = Observation()
            kept = rated.observe(observation, *_measures()).where(F.col(REASON).isNull())
            kept = rating.with_experience(kept, parser, tariff._effects)
            names = column_names((column.name for column in ids), _SCORE_COLUMNS)
            keys = (parser.key(column).alias(name) for column, name in zip(ids, names, strict=True))
            draft.write({"scores": kept.select(*keys, "exposure", *rating.outputs)})
            found = observation.get
        if not found.get("rows"):
            raise InputError(f"{rows.source.label} has no rows.")
        read = Totals(found["rows"], found["exposure"] or 0.0)
        ledger, unseen = Ledger(read, read), dict.fromkeys(rating.unseen(), 0)
        draft.leave_empty("rejects", REJECTS_COLUMNS)
        if found["irregular"]:
            with draft.stages("Accounting for the rejects"):
                ledger, unseen = _account(read, rating, rated)
                if ledger.reasons:
                    located = rate(rows.source.located)
                    draft.write({"rejects": _rejects(loaded, ledger, rating, located, rows)})
        mean = found["frequency"] / ledger.used.rows if ledger.used.rows else None
        return draft.publish(
            ledger,
            [rows.source],
            {"mean_frequency": mean, "unseen": unseen},
            tariff_run_id=contents(fitted).record["tariff_run_id"],
            model=tariff.model,
            warnings=warnings + _unseen_warnings(unseen, rating, loaded.scoring.unseen_levels),
            passes=1 + bool(found["irregular"]) + bool(ledger.reasons),
        )


def _exposure(rows: PolicyRows) -> tuple[Column, list[str]]:
    """A rate is per year, so quotes that have no exposure yet can be scored all the same."""
    from pyspark.sql import functions as F

    if absent := [name for name in rows.exposure_names() if rows.source.find(name) is None]:
        warning = f'{rows.source.label} has no column "{absent[0]}", so exposure is left empty.'
        return F.lit(None).cast("double"), [warning]
    return rows.exposure(), []


def _years() -> Column:
    from pyspark.sql import functions as F

    return F.sum(F.when(F.abs("exposure") < float("inf"), F.col("exposure"))).alias("exposure")


def _measures() -> list[Column]:
    """Taken as the scores are written, so that a clean portfolio is scanned once.

    Spark interprets these row by row, so they are few, and `_account` has the details.
    """
    from pyspark.sql import functions as F

    return [
        F.count("*").alias("rows"),
        _years(),
        F.sum("frequency").alias("frequency"),
        F.count(F.when(F.col(IRREGULAR), 1)).alias("irregular"),
    ]


def _account(read: Totals, rating: Rating, rated: DataFrame) -> tuple[Ledger, dict[str, int]]:
    """The ledger, and each factor's number of rows with an unseen level."""
    from pyspark.sql import functions as F

    unseen = rating.unseen()
    counts = (F.count_if(holds) for holds in unseen.values())
    groups = rated.groupBy(REASON).agg(F.count("*"), _years(), *counts).collect()
    reasons = {why: Totals(rows, years or 0.0) for why, rows, years, *_ in groups}
    used = reasons.pop(None, Totals())
    by_factor = {name: sum(row[place] for row in groups) for place, name in enumerate(unseen, 3)}
    return Ledger(read, used, reasons), by_factor


def _rejects(
    spec: Spec, ledger: Ledger, rating: Rating, rated: DataFrame, rows: PolicyRows
) -> DataFrame:
    """The rejected rows, unless they are reason to stop."""
    if UNREADABLE in ledger.reasons:
        raise rows.parser.explain_unreadable()
    if spec.scoring.unseen_levels == "fail" and (error := unseen_error(rating, rated, rows.parser)):
        raise error
    rejects = rejects_table(rows.source, rated)
    if excess := ledger.excess_of_rejects(spec.rejects.max_share):
        raise too_many_rejects(ledger, rejects, excess, spec.rejects.max_share)
    return rejects


def _unseen_warnings(unseen: Mapping[str, int], rating: Rating, unseen_levels: str) -> list[str]:
    warnings = []
    for factor in rating.factors:
        outcome = "rejected"
        if factor.name == rating.rates.random:
            outcome = "given an effect of 1"
        elif unseen_levels == "base":
            outcome = f'rated as the base level, "{factor.levels[factor.base]}"'
        if rows := unseen[factor.name]:
            warnings.append(
                f"{counted(rows, 'row')} with an {unseen_reason(factor.name)}: {outcome}."
            )
    return warnings
