"""A monitoring run's lift beside its fit's, and what its summary keeps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sparkrate.api.run_summary import finite_rows
from sparkrate.diagnostics.lift import Ordering, lift_rows
from sparkrate.monitoring.names import ALL, AMOUNT, CAPPED, CLAIM_TYPE, COUNT, PERIOD, RISK_CLASS
from sparkrate.monitoring.tally import Tally
from sparkrate.spec.model import Spec
from sparkrate.store.runs import StoredRun
from sparkrate.tabular import WHOLE, numbers, table_of, texts

LIFT = {
    **texts("measure", "claim_type"),
    "bin": WHOLE,
    **numbers("exposure", "predicted", "observed", "fitted_predicted", "fitted_observed"),
    **numbers("gini", "fitted_gini"),
}
# The summary has at most so many flagged rows, and as many of each split that it shows whole.
_MOST_ROWS = 40


def lift_of(
    orderings: Mapping[tuple[str, str | None], Ordering], fit: StoredRun
) -> tuple[pa.Table, list[dict[str, Any]]]:
    """The table `monitoring_lift`, and a row for each of its Gini indices."""
    fitted = {name: _rows(fit, name) for name in ("models", "lift", "routes")}
    # A fit measures its costs after the cap.
    cost = CAPPED if (CAPPED, None) in orderings else AMOUNT
    rows, ginis = [], []
    for (measure, kind), ordering in orderings.items():
        if not ordering.table[0].any():
            continue
        model = _model_of(fit, measure, kind) if measure in (COUNT, cost) else None
        rivals = [row for row in fitted["models"] if row["model"] == model]
        if measure == cost and kind is None:
            rivals += [row for row in fitted["routes"] if row["selected"]]
        known = [row["gini"] for row in rivals if row.get("gini") is not None]
        own = {"measure": measure, "claim_type": kind, "gini": ordering.gini()}
        ginis.append(own | {"fitted_gini": known[0] if known else None})
        before = {row["bin"]: row for row in fitted["lift"] if row["model"] == model}
        for row in lift_rows("", ordering, is_out_of_fold=False):
            then = before.get(row["bin"], {})
            rows.append(
                row | ginis[-1] | {f"fitted_{k}": then.get(k) for k in ("predicted", "observed")}
            )
    return table_of(rows, LIFT), ginis


def _rows(fit: StoredRun, table: str) -> list[dict[str, Any]]:
    return fit.rows(table).to_pylist() if table in fit.columns else []


def _model_of(fit: StoredRun, measure: str, claim_type: str | None) -> str | None:
    """The one model that predicts this, if there is one."""
    tariff = fit.tariff
    section = "frequency" if measure == COUNT else "burning_cost" if tariff.pricing else "severity"
    return next(
        (own.model for own in tariff.components if own.target == (section, claim_type)), None
    )


def summary_of(
    spec: Spec, tally: Tally, tables: Mapping[str, pa.Table], ginis: list[dict[str, Any]]
) -> dict[str, Any]:
    """So that the run can be shown from its row in `runs` alone."""
    rows, overview = finite_rows(tables["monitoring"]), []
    for measure in tally.measures:
        for factor in (ALL, PERIOD, CLAIM_TYPE, RISK_CLASS):
            own = [row for row in rows if (row["measure"], row["factor"]) == (measure, factor)]
            overview += own[-_MOST_ROWS:]
    flagged = sorted((row for row in rows if row["flagged"]), key=lambda r: -abs(r["z_score"] or 0))
    comparison = tables.get("monitoring_comparison")
    return {
        "monitoring": {
            "significance": spec.monitoring.significance,
            "tests": len(rows),
            "flags": len(flagged),
            "overview": overview,
            "flagged": flagged[:_MOST_ROWS],
            "ginis": ginis,
            "premium_column": tally.premium and tally.premium.name,
            "is_developed": tally.development is not None,
            "comparison": [] if comparison is None else finite_rows(comparison),
        }
    }
