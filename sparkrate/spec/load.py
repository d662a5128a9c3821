"""Reads a spec from a file or a dictionary, and says where it is wrong."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import ValidationError

from sparkrate.errors import InputError, suggest
from sparkrate.spec.model import Spec
from sparkrate.spec.section import Section

SpecSource = str | os.PathLike[str] | Mapping[str, Any]
S = TypeVar("S", bound=Section)


class _TextLoader(yaml.SafeLoader):
    """Leaves scalars as typed, so that the levels NO and 01 do not become False and 1."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = str(super().resolve(kind, value, implicit))
        keep = kind is not yaml.ScalarNode or tag.endswith((":null", ":merge"))
        return tag if keep else self.DEFAULT_SCALAR_TAG

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f'"{key.value}" is given twice'
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def load_spec(source: SpecSource, overrides: Mapping[str, Any] | None = None) -> Spec:
    """`overrides` maps dotted keys to values. Relative paths start from the spec's folder."""
    if isinstance(source, Mapping):
        label, folder, name, entries = "spec", Path.cwd(), "tariff", _copy(source)
    else:
        path = Path(source)
        label, folder, name, entries = str(path), path.resolve().parent, path.stem, _read(path)
    for key, value in (overrides or {}).items():
        _override(entries, key, _copy(value))
    entries.setdefault("name", name)
    entries.setdefault("output", f"out/{entries['name']}")
    _anchor(entries, "output", folder)
    for section in ("policies", "claims"):
        _anchor(entries.get(section), "source", folder)
    return validated(Spec, entries, label)


def validated(section: type[S], entries: Mapping[str, Any], label: str) -> S:
    try:
        return section.model_validate(entries)
    except ValidationError as error:
        lines = [line for each in error.errors() for line in _explain(section, each).split("\n")]
        raise InputError("\n".join(f"{label}: {line}" for line in lines)) from None


def parse_override(setting: str) -> tuple[str, Any]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: write it as key.path=value.")
    if not value.lstrip().startswith(("[", "{", '"', "'")) and value not in ("null", "~"):
        return key.strip(), value  # a path may hold "#" or ": "
    return key.strip(), _parse(value, f"--set {key}")


def anchored(address: str, folder: Path) -> str:
    if re.match(r"[A-Za-z][\w+.-]+:/", address):
        return address
    return os.path.normpath(folder / os.path.expanduser(address))


def _read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the spec: {error.strerror}.") from None
    try:
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("windows-1252", errors="replace")
    entries = _parse(text, str(path))
    if not isinstance(entries, dict):
        raise InputError(f"{path}: a spec is a YAML file with policies, factors and frequency.")
    return _copy(entries)


def _parse(text: str, label: str) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{label}: {line}{error.problem}.{hint}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{label}: this is not YAML text.") from None


def _copy(value: Any) -> Any:
    """Also parts what YAML anchors share, so that an override changes one place."""
    if isinstance(value, Mapping):
        return {key: _copy(entry) for key, entry in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _override(entries: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(entries.get(section), dict):
            entries[section] = {}
        entries = entries[section]
    entries[last] = value


def _anchor(section: Any, key: str, folder: Path) -> None:
    if isinstance(section, dict):
        if isinstance(section.get(key), str):
            section[key] = anchored(section[key], folder)
        elif key != "path":
            _anchor(section.get(key), "path", folder)


def _explain(root: type[Section], error: Mapping[str, Any]) -> str:
    keys = [str(key) for key in error["loc"]]
    if error["type"] == "extra_forbidden":
        advice = suggest(keys[-1], _keys_of(_section_at(root, keys[:-1])))
        problem = f"there is no such key. {advice}"
    elif error["type"] == "missing":
        problem = "this key is required."
    elif error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    elif error["type"] in ("model_type", "dict_type"):
        problem = f"needs keys and values, such as {{key: value}}, not {error['input']!r}."
    elif error["type"] == "too_short":
        problem = "needs at least one entry."
    else:
        wanted = error["msg"].split(", unable to")[0].replace("Input should", "should")
        problem = f"{wanted}, not {error['input']!r}."
    return f"{'.'.join(keys)}: {problem}" if keys else problem


def _keys_of(section: type[Section]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in section.model_fields.items()}


def _section_at(section: type[Section], keys: list[str]) -> type[Section]:
    remaining = iter(keys)
    for key in remaining:
        annotation = _keys_of(section)[key]
        if getattr(annotation, "__origin__", None) is dict:
            next(remaining)  # the user's own name for a factor or a model
        section = _sections_in(annotation)[0]
    return section


def _sections_in(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for inner in get_args(annotation) for section in _sections_in(inner)]
