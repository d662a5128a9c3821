"""`monitor`: sets later claims against a stored tariff, and publishes what it finds."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

from sparkrate.api.fitting import workspace_for
from sparkrate.api.monitoring_inputs import monitored_inputs, tally_for
from sparkrate.api.monitoring_tables import lift_of, summary_of
from sparkrate.api.monitoring_warnings import monitoring_warnings
from sparkrate.api.run import Run
from sparkrate.api.scoring import fit_to_score_with
from sparkrate.compute.dataset import Workspace
from sparkrate.compute.failures import explaining_failures
from sparkrate.compute.spark_dataset import SparkDataset
from sparkrate.errors import InputError, SparkrateError, counted
from sparkrate.monitoring import comparison
from sparkrate.monitoring.findings import MONITORING, Findings
from sparkrate.monitoring.relativities import RELATIVITIES, relativity_rows
from sparkrate.monitoring.tally import Tally
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.portfolio.rejects import REJECTS_SCHEMA
from sparkrate.spec.load import SpecSource, load_spec
from sparkrate.spec.model import Spec
from sparkrate.store.delta import Tables
from sparkrate.store.run_writer import RunWriter
from sparkrate.store.runs import StoredRun
from sparkrate.tabular import table_of
from sparkrate.tariff.scorer import refuse_unseen

_MOST_NAMED = 10


def monitor(
    spec: SpecSource,
    *,
    policies: Any = None,
    claims: Any = None,
    run_id: str | None = None,
    against: str | None = None,
    publish_as: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """Sets the claims of later policies against what a stored tariff expects of them.

    `policies` and `claims` replace the spec's sources, and are read as a fit reads those.
    The tariff is that of `run_id`, or else the promoted one, or else the latest. `against` is the
    id of a second fit to compare it with. `publish_as` is this run's own id, as for `score`.
    Past `monitoring.max_deviation`, the run is published and then raises a `SparkrateError`.
    """
    loaded = load_spec(spec, overrides)
    with explaining_failures(loaded.model_dump_json(indent=1), policies, claims):
        tables = Tables(loaded.output)
        writer = RunWriter(tables, loaded, "monitor", publish_as)
        with writer.stages("Loading the tariff"):
            fit = fit_to_score_with(tables, loaded.name, run_id)
            other = fit_to_score_with(tables, loaded.name, against) if against else None
        if other is not None and other.record["run_id"] == fit.record["run_id"]:
            raise InputError(
                f'against: run "{other.record["run_id"]}" is the tariff that is monitored. Name '
                "another fit, or choose the monitored one with --run."
            )
        inputs = monitored_inputs(loaded, fit, policies, claims)
        tables.prepare()
        writer.tariff_run_id = fit.record["run_id"]
        workspace = workspace_for(loaded, tables)
        with workspace.cleanup, writer.writing():
            run, rows = _monitor(loaded, inputs, fit, other, writer, workspace)
    _refuse_deviations(rows, loaded.monitoring.max_deviation, run.record["run_id"])
    return Run(run)


def _monitor(
    spec: Spec,
    inputs: Inputs,
    fit: StoredRun,
    other: StoredRun | None,
    writer: RunWriter,
    workspace: Workspace,
) -> tuple[StoredRun, list[dict[str, Any]]]:
    tally = tally_for(spec, inputs, fit, other, workspace)
    with writer.stages("Rating the policies"):
        scan = inputs.scan(tally.wanted, tally.totals, workspace, places=True, rate=tally.rate)
        sums = scan.results.sum(operator.attrgetter("sums"))
    label = inputs.source.label
    reconciliation = scan.reconciliation + Reconciliation(used=sums["used"])
    if not reconciliation.read.rows:
        raise InputError(f"{label} has no rows.")
    if spec.scoring.unseen_levels == "fail":
        refuse_unseen(label, sums["unseen_levels"])
    scan.refuse_many_rejects(spec.rejects)
    if not reconciliation.used.exposure:
        raise InputError(f"{label}: no usable row has any exposure, so no claims are expected.")

    rows = list(Findings(tally, sums["splits"], spec.monitoring.significance).rows())
    lift, ginis = lift_of(sums["orderings"], fit)
    tables: dict[str, Any] = {"monitoring": table_of(rows, MONITORING), "monitoring_lift": lift}
    if other is not None:
        tables |= _comparison_tables(tally, sums["against"]["measures"], other, label)
    with writer.stages("Writing the tables"):
        writer.leave_empty("rejects", REJECTS_SCHEMA.names)
        writer.write(tables | ({"rejects": scan.rejects()} if reconciliation.reasons else {}))
        writer.confirm("monitoring", len(rows))
    run = writer.publish(
        reconciliation,
        inputs.sources,
        summary_of(spec, tally, tables, ginis),
        model=fit.tariff.model,
        warnings=monitoring_warnings(inputs, tally, fit, scan, reconciliation, sums, rows),
        mode="distributed" if isinstance(scan.results, SparkDataset) else "driver",
        passes=workspace.passes,
    )
    return run, rows


def _comparison_tables(
    tally: Tally, sums: Mapping[str, Any], other: StoredRun, label: str
) -> dict[str, Any]:
    run_id = other.record["run_id"]
    if not any(own["exposures"].any() for own in sums.values()):
        raise InputError(
            f'against: the tariff of run "{run_id}" can rate no row of {label}. Score them with '
            "it, to see why."
        )
    relativities = relativity_rows(tally.own.tariff, other.tariff, list(sums))
    return {
        "monitoring_comparison": table_of(
            comparison.comparison_rows(sums, run_id), comparison.COMPARISON
        ),
        "monitoring_double_lift": table_of(
            comparison.double_lift_rows(sums), comparison.DOUBLE_LIFT
        ),
        "monitoring_relativities": table_of(relativities, RELATIVITIES),
    }


def _refuse_deviations(rows: list[dict[str, Any]], most: float | None, run_id: str) -> None:
    """Only flagged rows count, so that chance in a small level cannot fail a run."""
    if most is None:
        return
    past = [
        r for r in rows if r["flagged"] and abs(r["actual"] - r["expected"]) > most * r["expected"]
    ]
    if not past:
        return
    past.sort(key=lambda row: -abs(row["z_score"]))
    lines = [
        f"Claims differ from the tariff by more than the {most:.1%} that "
        f"monitoring.max_deviation allows, in {counted(len(past), 'flagged row')}:",
        *(
            f'  {row["measure"]} of {row["factor"]} "{row["level"]}": {row["actual"]:,.0f}, where '
            f"{row['expected']:,.0f} is expected"
            for row in past[:_MOST_NAMED]
        ),
        f"The run is published: `sparkrate show SPEC --run {run_id}` has the rest. Check the data "
        "and premium.development, fit again, or raise the threshold.",
    ]
    raise SparkrateError("\n".join(lines))
