"""A small spec, and ways to look at its output as another engine would."""

from collections import Counter

import yaml

from sparkrate import Run
from sparkrate.api.run import stored_run
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.spec.load import load_spec
from sparkrate.store.delta import Tables
from sparkrate.store.run_writer import RunWriter
from tests.delta_tables import read_delta
from tests.support import portfolio, spec_for

BOOK = portfolio(2000)
# For tests in which every table takes the same path, and each costs time.
FEW_TABLES = {"adequacy": False, "risk_classes": False}


def write_spec(folder, **sections):
    BOOK.to_parquet(folder / "book.parquet", index=False)
    entries = spec_for("book.parquet", **{"output": "out"} | sections)
    (folder / "spec.yaml").write_text(yaml.safe_dump(entries, sort_keys=False))
    return folder / "spec.yaml"


def rows_by_run(spec):
    """By run id and table, the number of rows, published or not."""
    counts = {}
    for log in (spec.parent / "out").glob("*/_delta_log"):
        if any(log.glob("*.json")) and log.parent.name != "promotions":
            ids = read_delta(log.parent)["run_id"]
            for run_id, rows in Counter(ids.to_pylist()).items():
                counts.setdefault(run_id, {})[log.parent.name] = rows
    return counts


def draft_of(spec, run, run_id=None, **overrides):
    loaded = load_spec(spec, overrides)
    draft = RunWriter(Tables(loaded.output), loaded, run.kind, run_id)
    if run.kind == "score":
        draft.tariff_run_id = stored_run(run).record["tariff_run_id"]
    return draft


def copy_tables(draft, run):
    draft.write({name: stored_run(run).rows(name) for name in run.table_names if name != "runs"})


def publish(draft, run):
    stored = stored_run(run)
    reconciliation = Reconciliation.from_json(stored.summary["ledger"])
    return Run(
        draft.publish(reconciliation, [], stored.summary, model=stored.record["model"], warnings=[])
    )


def again(spec, run, run_id=None, **overrides):
    """Publishes a run's rows once more, which takes no Spark."""
    draft = draft_of(spec, run, run_id, **overrides)
    with draft.writing():
        copy_tables(draft, run)
        return publish(draft, run)
