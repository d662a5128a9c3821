"""`score`: applies a stored tariff to a portfolio, and publishes the scores."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sparkrate.api.experience import History
from sparkrate.api.fitting import workspace_for
from sparkrate.api.run import Run
from sparkrate.compute.dataset import Workspace
from sparkrate.compute.failures import explaining_failures
from sparkrate.errors import InputError, counted
from sparkrate.portfolio.covers import cover_definitions
from sparkrate.portfolio.data_warnings import rounded_id_warnings
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.exclusion import Where
from sparkrate.portfolio.origins import by_origin
from sparkrate.portfolio.policies import Exposure, exposure_names, id_columns
from sparkrate.portfolio.rejects import REJECTS_SCHEMA, too_many_rejects
from sparkrate.portfolio.scan import Reader
from sparkrate.portfolio.selection import Selection
from sparkrate.price_warnings import about_prices
from sparkrate.spec.load import SpecSource, load_spec
from sparkrate.spec.model import Spec
from sparkrate.store.delta import Tables
from sparkrate.store.promotions import promoted
from sparkrate.store.run_writer import RunWriter
from sparkrate.store.runs import StoredRun, find_run, latest_id, published
from sparkrate.tariff.drift import Baseline, Mix
from sparkrate.tariff.portfolio_scores import score_portfolio
from sparkrate.tariff.scorer import Scorer, refuse_unseen, unseen_reason
from sparkrate.tariff.tariff import Tariff


def score(
    spec: SpecSource,
    *,
    policies: Any = None,
    history: Any = None,
    claims: Any = None,
    run_id: str | None = None,
    publish_as: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """Scores the spec's policies, or the given ones.

    The tariff is that of `run_id`, or else the promoted one, or else the latest.
    `history`, with its `claims`, takes the place of the spec's own for experience rating.
    `publish_as` is this run's own id, and a retry with the same one replaces its own output.
    """
    loaded = load_spec(spec, overrides)
    with explaining_failures(loaded.model_dump_json(indent=1), policies, history, claims):
        tables = Tables(loaded.output)
        writer = RunWriter(tables, loaded, "score", publish_as)
        reader = Reader.open(loaded.policies, "policies", policies, loaded.engine.mode)
        with writer.stages("Loading the tariff"):
            fitted = fit_to_score_with(tables, loaded.name, run_id)
            fitted.tariff  # noqa: B018
        tables.prepare()
        writer.tariff_run_id = fitted.record["run_id"]
        past, workspace = History.of(loaded, fitted, history, claims), workspace_for(loaded, tables)
        with workspace.cleanup, writer.writing():
            selection = _selection(loaded, reader, is_own=policies is None)
            return Run(_score(loaded, reader, selection, past, fitted, writer, workspace))


def _selection(spec: Spec, reader: Reader, *, is_own: bool) -> Selection:
    if not is_own:
        return Selection(Where.of(reader, spec.scoring.where, "scoring.where"))
    if spec.scoring.where:
        reader.warn(
            "scoring.where is for other policies than the spec's own, so this score does not use "
            "it. To apply it to these, name their source with --policies."
        )
    return Selection.of(reader, spec)


def fit_to_score_with(tables: Tables, name: str, run_id: str | None) -> StoredRun:
    runs = published(tables)
    if not run_id:
        run_id = (promoted(tables, name) or [latest_id(tables, runs, name, "fit")])[-1]
    found = find_run(tables, name, "fit", run_id)
    if found.record["kind"] != "fit":  # so take the tariff that this run used
        return find_run(tables, name, "fit", found.record["tariff_run_id"])
    return found


def _score(
    spec: Spec,
    reader: Reader,
    selection: Selection,
    history: History,
    fitted: StoredRun,
    writer: RunWriter,
    workspace: Workspace,
) -> StoredRun:
    tariff = fitted.tariff.under(spec.scoring)
    label, unseen_levels = reader.source.label, spec.scoring.unseen_levels
    baseline = Baseline.of(
        _by_spec_names(fitted_mix(fitted, workspace), tariff),
        spec.scoring.drift,
        fitted.record["run_id"],
    )
    ids, scorer = id_columns(reader, spec.policies), Scorer.of(tariff, reader, unseen_levels)
    # A rate is per year, so quotes that have no exposure yet can be scored all the same.
    absent = [name for name in exposure_names(spec.policies) if not reader.scope.has(name)]
    exposure = None if absent else Exposure.of(reader, spec.policies)
    with writer.stages("Scoring"):
        experience = history.experience(workspace)
        scores = score_portfolio(scorer, reader, ids, exposure, experience, workspace, selection)

    reconciliation, most = scores.reconciliation, spec.rejects.max_share
    if not reconciliation.read.rows:
        raise InputError(f"{label} has no rows.")
    if unseen_levels == "fail":
        refuse_unseen(label, scores.unseen_levels)
    if excess := reconciliation.excess_of_rejects(most):
        raise too_many_rejects(reconciliation, scores.rejects(), excess, most)
    consequence = "Their scores cannot be joined back to the policies"
    consequence += ", and may carry another's claims." if tariff.takes_experience else "."
    rounded_ids = rounded_id_warnings(scores.rounded_ids, spec.rejects, consequence)
    included = round(reconciliation.read.rows - reconciliation.excluded.rows)
    unseen = {key: scores.unseen_rows[own.name] for key, own in by_origin(tariff.factors).items()}
    drift = baseline.compare(_by_spec_names(scores.mix, tariff), unseen, included)
    with writer.stages("Writing the tables"):
        writer.leave_empty("rejects", REJECTS_SCHEMA.names)
        rejects = {"rejects": scores.rejects()} if reconciliation.reasons else {}
        writer.write({"scores": scores.table, **rejects, "drift": drift.table()})
        writer.confirm("scores", round(reconciliation.used.rows))
    warnings = [
        *reader.warnings,
        *(f'{label} has no column "{name}", so exposure is left empty.' for name in absent[:1]),
        *about_prices(_changed_columns(tariff, reader, spec)),
        *history.warnings,
        *scores.doubtful_prices.warnings(tariff),
        *rounded_ids,
        *about_prices(_unseen_warnings(unseen, tariff, unseen_levels)),
        *drift.warnings(),
    ]
    summary = {"mean_frequency": scores.mean_frequency, "unseen": unseen}
    return writer.publish(
        reconciliation,
        [reader.source, *history.sources],
        summary | {"drift": drift.summary()},
        model=tariff.model,
        warnings=warnings,
        mode="distributed" if scores.table.is_on_spark else "driver",
        passes=workspace.passes,
    )


def fitted_mix(fit: StoredRun, workspace: Workspace) -> Mix:
    """A fit of format 1 did not store it. Its `cells` start with the spec's factors, in order."""
    record, levels = fit.record, fit.summary.get("mix")
    means = fit.summary.get("means") or {
        "frequency": record["claims_used"] / record["exposure_used"]
    }
    if levels or not fit.tariff.factors:
        return Mix(levels or {}, means)
    declared = json.loads(record["spec"]).get("factors", {})
    stored = dict(zip(declared, fit.columns["cells"], strict=False))
    columns = {factor.name: stored[factor.name] for factor in fit.tariff.factors}

    def exposures(cells: pa.Table, column: str) -> dict[str, float]:
        sums = cells.group_by(column).aggregate([("exposure", "sum")])
        return dict(zip(sums[column].to_pylist(), sums["exposure_sum"].to_pylist(), strict=True))

    cells = fit.large_rows("cells", [*columns.values(), "exposure"], workspace).parts
    return Mix(cells.sum(lambda own: {n: exposures(own, c) for n, c in columns.items()}), means)


def _by_spec_names(mix: Mix, tariff: Tariff) -> Mix:
    """Drift is measured once for each factor of the spec, however many a search made of it."""
    listed = by_origin(own for own in tariff.factors if own.name in mix.levels)
    return Mix({key: mix.levels[own.name] for key, own in listed.items()}, mix.means)


def _changed_columns(tariff: Tariff, reader: Reader, spec: Spec) -> list[str]:
    """A warning for each rating column that the spec now works out in another way than the fit."""
    names, covers = [*tariff.columns, *tariff.optional_columns], cover_definitions(spec)
    current = [*reader.scope.definitions, *covers]
    sql_now = {(own.key, own.name): own.sql for own in current}
    fitted = {(own.key, own.name) for own in tariff.derived}
    changed = [
        own
        for own in needs_of(tariff.derived, names)[0]
        if own.tree.op != "surface"  # which the fit made, and no spec defines
        and sql_now.get((own.key, own.name)) != own.sql
    ]
    # A new definition counts if it is a cover, or takes the place of a column that the fit read.
    replacing = [own for own in needs_of(current, names)[0] if reader.scope.source.find(own.name)]
    changed += [own for own in (*replacing, *covers) if (own.key, own.name) not in fitted]
    return [
        f'{own.key}: "{own.name}" was not worked out like this in the fit, and the tariff rates by '
        "the fit's own way. Fit again for the change to count."
        for own in changed
    ]


def _unseen_warnings(unseen: Mapping[str, int], tariff: Tariff, unseen_levels: str) -> list[str]:
    warnings = []
    for key, factor in by_origin(tariff.factors).items():
        outcome = "rejected"
        if factor.name in tariff.random_factors:
            outcome = "given an effect of 1"
        elif factor.others is not None:
            outcome = f'rated with the group "{factor.levels[factor.others]}"'
        elif unseen_levels == "base":
            outcome = f'rated as the base level, "{factor.levels[factor.base]}"'
        if rows := unseen[key]:
            warnings.append(f"{counted(rows, 'row')} with an {unseen_reason(key)}: {outcome}.")
    return warnings
