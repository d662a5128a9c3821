"""`Run`: a published fit, score or monitoring run, as users see it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame

    from sparkrate.store.runs import StoredRun
    from sparkrate.tariff.tariff import Tariff


class Run:
    """A published fit, score or monitoring run."""

    def __init__(self, stored: StoredRun) -> None:
        self._stored = stored

    @property
    def run_id(self) -> str:
        return str(self._stored.record["run_id"])

    @property
    def kind(self) -> str:
        """One of "fit", "score" and "monitor"."""
        return str(self._stored.record["kind"])

    @property
    def warnings(self) -> list[str]:
        return list(self._stored.record["warnings"])

    @property
    def table_names(self) -> list[str]:
        return list(self._stored.columns)

    def table(self, name: str) -> DataFrame:
        """This run's rows of a table, as a Spark DataFrame."""
        return self._stored.frame(name)

    @property
    def tariff(self) -> Tariff:
        """The tariff that this run fitted, or that it scored with or monitored."""
        return self._stored.tariff

    def chart(
        self, name: str, factor: str | None = None, model: str | None = None, **options: str
    ) -> Figure:
        """One of the report's charts, such as "relativities" or "lift", as a Matplotlib figure."""
        from sparkrate.report.charts import chart_of
        from sparkrate.report.monitoring.charts import monitoring_chart
        from sparkrate.report.report_data import ReportData

        if self.kind == "monitor":
            data = ReportData(self._stored)
            return monitoring_chart(data, name, factor=factor, model=model, **options)
        return chart_of(self._stored, name, factor=factor, model=model, **options)

    def report(self, to: str | os.PathLike[str]) -> Path:
        """Writes the run's report, as one HTML file that needs no network."""
        from sparkrate.report.document import write_report

        return write_report(self._stored, self._stored.record, to)

    def write_spec(self, to: str | os.PathLike[str]) -> Path:
        """Writes a fit's spec as YAML, with the bands, groups and pairs that its search found."""
        from sparkrate.api.plain_specs import write_plain_spec

        return write_plain_spec(self._stored, to)

    def _repr_html_(self) -> str:
        from sparkrate.report.displays import run_html

        return run_html(self._stored.record, self._stored.summary)

    def __repr__(self) -> str:
        record = self._stored.record
        return f"<Run {self.run_id}: {self.kind} of {record['name']}, model {record['model']}>"


def stored_run(run: Run) -> StoredRun:
    """How the rest of the package reads a run."""
    return run._stored
