"""`score`: applies a stored tariff to a portfolio, and publishes the scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sparkrate.errors import InputError, counted
from sparkrate.naming import column_names
from sparkrate.pipeline.drift import DRIFT_SCHEMA, Baseline
from sparkrate.pipeline.profile import Probe
from sparkrate.portfolio.ledger import Ledger, Totals
from sparkrate.portfolio.policies import PolicyRows
from sparkrate.portfolio.rejects import REASON, REJECTS_COLUMNS, rejects_table, too_many_rejects
from sparkrate.rating.scoring import IRREGULAR, UNREADABLE, Rating, unseen_error, unseen_reason
from sparkrate.runtime.credentials import hiding_credentials
from sparkrate.spec.load import SpecSource, load_spec
from sparkrate.spec.model import Spec
from sparkrate.store.delta import Tables
from sparkrate.store.draft import Draft
from sparkrate.store.promotions import promoted
from sparkrate.store.runs import Contents, Run, contents, find_run, latest_id, published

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
    publish_as: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """Scores the spec's policies, or the given ones.

    The tariff is that of `run_id`, or else the promoted one, or else the latest.
    `publish_as` is this run's own id, and a retry with the same one replaces its own output.
    """
    loaded = load_spec(spec, overrides)
    with hiding_credentials(loaded.model_dump_json(indent=1), policies):
        tables = Tables(loaded.output)
        draft = Draft(tables, loaded, "score", publish_as)
        rows = PolicyRows(loaded.policies, policies)
        with draft.stages("Loading the tariff"):
            fitted = _fit_to_score_with(tables, loaded.name, run_id)
            fitted.tariff  # noqa: B018
        tables.prepare()
        draft.tariff_run_id = fitted.record["run_id"]
        with draft.writing():
            return _score(loaded, rows, fitted, draft)


def _fit_to_score_with(tables: Tables, name: str, run_id: str | None) -> Contents:
    runs = published(tables)
    if not run_id:
        run_id = (promoted(tables, name) or [latest_id(tables, runs, name, "fit")])[-1]
    found = contents(find_run(tables, name, "fit", run_id))
    if found.record["kind"] == "score":  # so score as that run did
        return contents(find_run(tables, name, "fit", found.record["tariff_run_id"]))
    return found


def _score(spec: Spec, rows: PolicyRows, fitted: Contents, draft: Draft) -> Run:
    from pyspark.sql import Observation
    from pyspark.sql import functions as F

    tariff, unseen_levels = fitted.tariff, spec.scoring.unseen_levels
    rating, parser, ids = tariff._rating, rows.parser, rows.id_columns()
    baseline = Baseline.of(fitted, rating, spec.scoring.drift)
    exposure, warnings = _exposure(rows)

    def rate(frame: DataFrame) -> DataFrame:
        return rating.rate(frame.withColumn("exposure", exposure), parser, unseen_levels)

    rated = rate(rows.source.frame)
    draft.leave_empty("rejects", REJECTS_COLUMNS)
    draft.leave_empty("drift", DRIFT_SCHEMA.names)
    with draft.stages("Scoring"):
        probe = Probe(rating, rows.source, has_exposure=not warnings)
        names = column_names((c.name for c in ids), (*_SCORE_COLUMNS, *rating.outputs))
        keys = [parser.key(column).alias(f"key{place}") for place, column in enumerate(ids)]
        # Spark would hand every column that it is given to `observe`, needed or not.
        narrow = rating.with_experience(rated, parser, tariff._effects).select(
            *keys, "exposure", *rating.outputs, REASON, IRREGULAR, *probe.columns()
        )
        observation, measures = Observation(), [*_measures(), *probe.measures()]
        kept = narrow.observe(observation, *measures).where(F.col(REASON).isNull())
        shown = (F.col(f"key{place}").alias(name) for place, name in enumerate(names))
        scores = kept.select(*shown, "exposure", *rating.outputs)
        fitted.tables.create("scores", scores)
        draft.write({"scores": scores})
        found, passes = observation.get, 1
        if not found:  # Spark Connect may not bring back what a write observed
            found, passes = narrow.agg(*measures).collect()[0].asDict(), 2
    if not found["rows"]:
        raise InputError(f"{rows.source.label} has no rows.")
    read = Totals(found["rows"], found["exposure"] or 0.0)
    ledger, unseen = Ledger(read, read), dict.fromkeys(rating.unseen(), 0)
    if found["irregular"]:
        with draft.stages("Accounting for the rejects"):
            ledger, unseen = _account(read, rating, rated)
            if ledger.reasons:
                located = rate(rows.source.located)
                draft.write({"rejects": _rejects(spec, ledger, rating, located, rows)})
    drift = baseline.compare(probe.profile(found), unseen, found["rows"])
    draft.write({"drift": drift.table()})
    mean = found["frequency"] / ledger.used.rows if ledger.used.rows else None
    return draft.publish(
        ledger,
        [rows.source],
        {"mean_frequency": mean, "unseen": unseen, "drift": drift.summary()},
        model=tariff.model,
        warnings=warnings + _unseen_warnings(unseen, rating, unseen_levels) + drift.warnings(),
        passes=passes + bool(found["irregular"]) + bool(ledger.reasons),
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
