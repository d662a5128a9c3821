"""`fit`: from a spec to a published tariff."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sparkrate.pipeline.building import build
from sparkrate.portfolio.inputs import Inputs
from sparkrate.runtime.dataset import Workspace
from sparkrate.spec.load import SpecSource, load_spec
from sparkrate.store.delta import Tables
from sparkrate.store.runs import Draft, Run

if TYPE_CHECKING:
    pass


def fit(
    spec: SpecSource,
    *,
    policies: Any = None,
    claims: Any = None,
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """Fits the spec's candidates, selects one, and publishes its tariff and tables.

    `spec` is a YAML file or a dictionary, and `overrides` maps dotted keys to new values.
    `policies` and `claims`, as Spark or pandas DataFrames or paths, replace its sources.
    """
    loaded = load_spec(spec, overrides)
    inputs, tables = Inputs(loaded, policies, claims), Tables(loaded.output)
    tables.prepare()
    draft, workspace = Draft(tables, loaded, "fit"), Workspace()
    with workspace.cleanup, draft.writing():
        built = build(inputs, workspace, draft.stages)
        with draft.stages("Writing the tables"):
            draft.write(built.tables)
        return draft.publish(
            built.ledger,
            inputs.sources,
            built.summary,
            model=built.tariff.model,
            warnings=built.warnings,
            mode=built.mode,
            passes=workspace.passes,
        )
