"""Writes a fit's spec with what its searches have found, as a file to edit by hand."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any
from zlib import crc32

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
_ABOUT_MAPS = "# A map is fitted afresh, so its rates move a little, and places may change zones.\n"


def write_plain_spec(run: StoredRun, to: str | os.PathLike[str]) -> Path:
    path = local_path(to)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot write a spec to {path}. Give it a name that ends in .yaml.")
    if "plain_specs" not in run.columns:
        raise InputError(
            f"Run {run.record['run_id']} made no search, so there is no plain spec to write. Fit a "
            "spec with bands: auto, groups: auto or interactions: auto, as init --auto writes."
        )
    if path.exists() and not _is_as_written(path.read_bytes()):
        raise InputError(
            f"{path} exists, and is no spec that was written out, or has been edited since. Name "
            "another file, or remove it."
        )
    found = json.loads(run.rows("plain_specs")["keys"][0].as_py())
    given = json.loads(run.record["spec"])
    entries = {key: own for key, own in given.items() if key not in _SECTIONS or key in found}
    text = yaml.dump(
        entries | found, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100
    )
    has_map = any(own.get("latitude") for own in found["factors"].values())
    body = (_HEADER + _ABOUT_MAPS * has_map + text).encode()
    return save(path, body + _last_line(body))


def _last_line(body: bytes) -> bytes:
    return f"# An export replaces this file only if it is unedited: {crc32(body):08x}\n".encode()


def _is_as_written(content: bytes) -> bool:
    body = b"".join(content.splitlines(keepends=True)[:-1])
    return content == body + _last_line(body)


class _Dumper(yaml.SafeDumper):
    """Writes lists on one line, as a person would, and never an alias."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)

    def ignore_aliases(self, data: Any) -> bool:
        return True
