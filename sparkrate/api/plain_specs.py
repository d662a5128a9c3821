"""Writes a fit's spec with what its searches have found, as a file to edit by hand."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import yaml

from sparkrate.errors import InputError
from sparkrate.saving import local_path, save
from sparkrate.store.runs import StoredRun

SUFFIXES = (".yaml", ".yml")
_SECTIONS = ("frequency", "severity", "burning_cost")
_HEADER = """\
# The tariff that the search has found, as a spec to edit and to fit again.
# `shrink` keeps each term as credible as the search found it. Without it, a term is fitted freely.
# These levels were chosen on the same claims, so this spec's validation error is flattered.
"""


def write_plain_spec(run: StoredRun, to: str | os.PathLike[str]) -> Path:
    path = local_path(to)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot write a spec to {path}. Give it a name that ends in .yaml.")
    if "plain_specs" not in run.columns:
        raise InputError(
            f"Run {run.record['run_id']} made no search, so there is no plain spec to write. Fit a "
            "spec with bands: auto, groups: auto or interactions: auto, as init --auto writes."
        )
    if path.exists() and not path.read_bytes().startswith(_HEADER[:40].encode()):
        raise InputError(f"{path} exists, and is no spec that was written out. Name another file.")
    found = json.loads(run.rows("plain_specs")["keys"][0].as_py())
    given = json.loads(run.record["spec"])
    entries = {key: own for key, own in given.items() if key not in _SECTIONS or key in found}
    text = yaml.dump(
        entries | found, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100
    )
    return save(path, (_HEADER + text).encode())


class _Dumper(yaml.SafeDumper):
    """Writes lists on one line, as a person would, and never an alias."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)

    def ignore_aliases(self, data: Any) -> bool:
        return True
