"""Writes the tables of keys in spec.md from the spec's model. Run it with `make spec-page`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sparkrate.spec.schema import json_schema
from sparkrate.spec.sources import Input
from sparkrate.stats.families import SECTIONS

PAGE = Path(__file__).with_name("spec.md")
MARK = "<!-- `make spec-page` writes all that follows from the docstrings in sparkrate/spec. -->"
SCHEMA = json_schema()
READING = [field.alias or name for name, field in Input.model_fields.items()]
SOURCES = ("policies", "claims")
# Their keys have been listed already, as those of the section that holds them.
LISTED_ALREADY = ("ScaleRules",)
LIMITS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}

Schema = dict[str, Any]


def page() -> str:
    introduction = PAGE.read_text().partition(MARK)[0]
    return introduction + "\n\n".join([MARK, *_parts()]) + "\n"


def _parts() -> Iterator[str]:
    yield "## The top level"
    yield _table(_row(_linked(key), own, SCHEMA) for key, own in _keys(SCHEMA).items())
    for key, own in _keys(SCHEMA).items():
        section, prefix = _section_in(own)
        if section is None or key in SECTIONS:
            if key == next(iter(SECTIONS)):
                yield from _candidates()
            continue
        yield f"## `{key}`"
        keys = list(_keys(section))
        if key in SOURCES:
            yield "It also takes the [keys for reading a source](#reading-a-source)."
            keys = [name for name in keys if name not in READING]
        elif prefix:
            yield f"These keys go under each name in `{key}`."
        yield _table(_rows(section, keys))
        if key == SOURCES[-1]:
            yield "## Reading a source"
            yield "These keys go under `policies` or `claims`. Most are detected if left out."
            yield _table(_rows(section, READING))


def _candidates() -> Iterator[str]:
    yield "## Candidates"
    yield (
        "These keys go under each name in `frequency`, `severity` and `burning_cost`. A name may "
        "be used only once across the three."
    )
    sections = {key: _section_in(_keys(SCHEMA)[key])[0] or {} for key in SECTIONS}
    first = next(iter(sections.values()))
    family = {"description": _keys(first)["family"]["description"], "words": "see below"}
    yield _table(_rows({**first, "properties": _keys(first) | {"family": family}}))
    rows = ["| section | default `family` | [families](families.md) |", "|---|---|---|"]
    for key, section in sections.items():
        names = ", ".join(f"`{family.name}`" for family in SECTIONS[key])
        rows.append(f"| `{key}` | `{_keys(section)['family']['default']}` | {names} |")
    yield "\n".join(rows)


def _linked(key: str) -> str:
    if _section_in(_keys(SCHEMA)[key])[0] is None:
        return f"`{key}`"
    return f"[`{key}`](#{'candidates' if key in SECTIONS else key})"


def _table(rows: Iterator[str]) -> str:
    return "\n".join(["| key | value | default | meaning |", "|---|---|---|---|", *rows])


def _rows(section: Schema, keys: list[str] | None = None, path: str = "") -> Iterator[str]:
    for key in keys or _keys(section):
        own = _keys(section)[key]
        yield _row(f"`{path}{key}`", own, section)
        inner, prefix = _section_in(own)
        if inner and inner["title"] not in LISTED_ALREADY:
            yield from _rows(inner, path=f"{path}{key}.{prefix}")


def _row(label: str, own: Schema, section: Schema) -> str:
    is_required = any(_keys(section)[key] is own for key in section.get("required", []))
    default = "required" if is_required else _default(own.get("default"))
    return f"| {label} | {_value(own)} | {default} | {own['description']} |"


def _keys(section: Schema) -> dict[str, Schema]:
    return section["properties"]


def _forms(own: Schema) -> Iterator[Schema]:
    for form in own.get("anyOf", []):
        yield from _forms(form)
    if "anyOf" not in own:
        yield own


def _section_in(own: Schema) -> tuple[Schema | None, str]:
    """The section that a key holds, and "NAME." if it holds one under each of several names."""
    for form in _forms(own):
        if "$ref" in form:
            return SCHEMA["$defs"][form["$ref"].rpartition("/")[2]], ""
        if isinstance(entry := form.get("additionalProperties"), dict):
            return _section_in(entry)[0], "NAME."
    return None, ""


def _value(own: Schema) -> str:
    forms = list(_forms(own))
    if any(form.get("type") == "array" for form in forms):  # one item may stand for a list
        forms = [form for form in forms if not isinstance(form.get("type"), list)]
    words = list(dict.fromkeys(word for form in forms for word in _words(form)))
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _words(form: Schema) -> list[str]:
    kind = form.get("type")
    if "words" in form:
        return [form["words"]]
    if "$ref" in form:
        return ["keys"]
    if "enum" in form or "const" in form:
        values = form.get("enum") or [form["const"]]
        is_switch = "off" in values
        return [_code(v) for v in values if v not in (None, "off", "no") and _shown(v, is_switch)]
    if kind == "boolean":
        return ["`true`", "`false`"]
    if kind in ("number", "integer"):
        return [("whole number" if kind == "integer" else "number") + _range(form)]
    if kind == "array":
        return [f"[{_value(form['items'])}, ...]"]
    if kind == "object":
        return [f"{{NAME: {_value(form['additionalProperties'])}}}"]
    if "pattern" in form:
        return ["percentage"]
    if form.get("format") == "date":
        return ["date"]
    return [] if kind == "null" else ["one character" if form.get("maxLength") == 1 else "text"]


def _shown(value: Any, is_switch: bool) -> bool:
    """Many keys tolerate true and false, but they matter only where they switch a section."""
    return is_switch or not isinstance(value, bool)


def _range(form: Schema) -> str:
    if "minimum" in form and "maximum" in form:
        return f" from {_number(form['minimum'])} to {_number(form['maximum'])}"
    limits = [f"{words} {_number(form[key])}" for key, words in LIMITS.items() if key in form]
    return f" ({' and '.join(limits)})" if limits else ""


def _number(value: float) -> str:
    return "2⁶³" if value == 2**63 else f"{value:,f}".rstrip("0").rstrip(".")


def _default(value: Any) -> str:
    return "" if value is None or value == [] or isinstance(value, dict) else _code(value)


def _code(value: Any) -> str:
    if isinstance(value, list):
        return f"`[{', '.join(map(str, value))}]`"
    return f"`{str(value).lower()}`"


if __name__ == "__main__":
    PAGE.write_text(page())
