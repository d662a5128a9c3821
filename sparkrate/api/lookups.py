"""Opens a stored run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from sparkrate.api.run import Run
from sparkrate.spec.load import SpecSource, load_spec


def open_run(
    spec: SpecSource,
    run_id: str | None = None,
    *,
    kind: Literal["fit", "score", "monitor"] = "fit",
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """The spec's latest run of this kind, or the one with `run_id`, which may be "promoted"."""
    from sparkrate.compute.failures import explaining_failures
    from sparkrate.store.delta import Tables
    from sparkrate.store.runs import find_run

    loaded = load_spec(spec, overrides)
    with explaining_failures(loaded.output.path):
        return Run(find_run(Tables(loaded.output), loaded.name, kind, run_id))
