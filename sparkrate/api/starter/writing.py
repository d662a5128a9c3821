"""Writes the starter spec as YAML, with its comments."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from math import ceil
from pathlib import Path
from typing import Any

import yaml

from sparkrate.api.starter.draft import SpecDraft
from sparkrate.api.starter.factors import Choice
from sparkrate.api.starter.guessing import Starter, guess_spec
from sparkrate.errors import InputError, counted
from sparkrate.portfolio.levels import spell
from sparkrate.sources.files import is_local
from sparkrate.spec.section import AUTO

_ORDER = (
    *("source", "columns", "id", "policy", "exposure", "period"),
    *("claim_count", "claim_amount", "claim_types", "amount"),
)
_MODELS = {
    "frequency": ("glm", "poisson"),
    "severity": ("gamma", "gamma"),
    "burning_cost": ("tweedie", "tweedie"),
}
# Why a section is the only one.
_ALONE = {
    "frequency": "no amounts were found, so this gives no premium",
    "severity": "every row has a claim, so this gives their size and not their frequency",
    "burning_cost": "there are amounts but no counts, so this models the cost per year",
}
_ABSENT = {
    "id": "each row is a policy of its own",
    "exposure": "each row counts as one year",
}


def starter_spec(
    source: str,
    claims: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    folder: Path | None = None,
    *,
    auto: bool = False,
) -> str:
    """Returns the spec as text. If it is to be in a `folder` near the data, paths are relative."""
    starter = guess_spec(source, claims, overrides or {}, auto=auto)
    stem = re.split(r"[/\\:]", source.partition("?")[0].rstrip("/*"))[-1]
    name = _slug(stem if source.startswith("table:") else stem.partition(".")[0]) or "tariff"
    return "\n".join(_lines(starter, name, folder)) + "\n"


def refuse_to_replace(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists. Give --to another name, or add --force to replace it.")


def save(text: str, path: Path, *, replace: bool) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w" if replace else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: cannot write the spec: {error.strerror}.") from None


def _lines(starter: Starter, name: str, folder: Path | None) -> Iterator[str]:
    policies, has_policies = starter.policies, starter.sections != ["severity"]
    rows = counted(policies.rows, "row")
    yield f"# A draft spec, based on {'all' if policies.is_complete else 'the first'} {rows}."
    yield "# Each guess is marked. Read them over before you trust the prices."
    yield f"name: {_yaml(name)}"
    yield f"output: {_yaml(f'out/{name}')}"
    yield from _source("policies", policies, folder)
    for key, outcome in _ABSENT.items():
        if has_policies and key not in policies.entries:
            yield f"  # {key}: none was found, so the guess is that {outcome}"
    if starter.claims:
        yield from _source("claims", starter.claims, folder)
    if share := starter.rejected_share:
        yield f"\n# CHECK: {share:.1%} of the rows or claims have an unusable exposure or count."
        limit = min(100, ceil(share * 100) + 1) / 100
        yield f"rejects: {{max_share: {limit}}}" + _marked("just enough to let them pass")

    names = _factor_names(starter.factors)
    if policies.is_automatic:
        yield "\n# The fit finds the bands and groups, and drops factors that do not help."
        yield "# CHECK: take out any factor that you may not rate by, such as sex in the EU."
    else:
        yield (
            "\n# A cut starts a band. The base is the level with most exposure, unless you "
            "give one."
        )
    yield "factors:" if starter.factors else "factors: {}"
    yield from map(_factor, names, starter.factors)
    if policies.left_out:
        yield "\n# These columns were left out. Check the reasons:"
    for column, reason in policies.left_out.items():
        yield "#   " + _on_one_line(f"{column}: {reason}")
    yield from _models(starter.sections, names, is_automatic=policies.is_automatic)
    if cap := starter.large_loss_cap:
        reason = "a few claims are very large; their cost above this is shared by all policies"
        yield f"\npremium:\n  large_loss_cap: {_yaml(cap)}{_marked(reason)}"
    if policies.is_automatic:
        yield "\n# To edit the bands, groups and interactions that the fit finds, write them out:"
        yield "#   sparkrate export THIS_FILE --to plain.yaml"
    elif "frequency" in starter.sections:
        yield "\n# To go further, add a second model under frequency, such as one with family: zip."
        yield "# Cross-validation then selects the better. For a scale, add bonus_malus: true."


def _source(section: str, draft: SpecDraft, folder: Path | None) -> Iterator[str]:
    yield f"\n{section}:"
    entries = dict(draft.entries)
    if folder and isinstance(address := entries["source"], str) and is_local(address):
        relative = os.path.relpath(address, folder.resolve())
        if not relative.startswith(("../../", "~")):
            entries["source"] = relative
    for key in sorted(entries, key=lambda key: (*_ORDER, key).index(key)):
        mark = _marked(draft.guesses[key]) if key in draft.guesses else ""
        if key == "claim_types":
            yield f"  {key}:{mark}"
            yield from (f"    {_yaml(name)}: {_yaml(own)}" for name, own in entries[key].items())
        else:
            yield f"  {key}: {_yaml(entries[key])}{mark}"


def _factor_names(factors: Sequence[Choice]) -> list[str]:
    names: list[str] = []
    for choice in factors:
        column = "location" if choice.longitude else choice.profile.name
        name = column if re.fullmatch(r"\w+", column) else _slug(column) or "factor"
        name += choice.suffix
        while name.lower() in map(str.lower, names):
            name += "_"
        names.append(name)
    return names


def _factor(name: str, choice: Choice) -> str:
    column, known = choice.profile.name, choice.profile.known
    keys: dict[str, Any] = {} if name == column else {"column": column}
    reason = counted(choice.levels, "level")
    if choice.longitude:
        keys, reason = {"latitude": column, "longitude": choice.longitude.name}, "from the names"
    elif choice.searched == "groups":
        keys["groups"] = AUTO
    elif choice.cuts or choice.searched:
        keys["bands"] = choice.cuts or AUTO
        reason = f"numbers from {known.min():,.10g} to {known.max():,.10g}"
    return f"  {_yaml(name)}: {_yaml(keys)}{_marked(reason)}"


def _models(sections: Sequence[str], factors: list[str], *, is_automatic: bool) -> Iterator[str]:
    indent = " " * 12
    terms = textwrap.fill(
        _yaml(factors), 88, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    for section in sections:
        model, family = _MODELS[section]
        mark = _marked(_ALONE[section]) if len(sections) == 1 else ""
        yield f"\n{section}:{mark}\n  {model}:\n    family: {family}\n    terms: {terms}"
        if not (is_automatic and factors):
            continue
        if len(factors) > 1:
            yield "    interactions: auto"
        if section == sections[0]:
            yield from _challenger(terms)


def _challenger(terms: str) -> Iterator[str]:
    lines = f"trees:\n  learner: boosted_trees\n  terms: {terms}".split("\n")
    if find_spec("lightgbm"):
        yield "  # Boosted trees show how much the tariff misses. They never set prices."
        yield from (f"  {line}" if n < 3 else line for n, line in enumerate(lines))
    else:
        yield "  # To see how much the tariff misses, install LightGBM, and add:"
        yield from (f"  # {line}" for line in lines)


def _marked(reason: str) -> str:
    return f"  # guess: {_on_one_line(reason)}"


def _on_one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _slug(text: str) -> str:
    return re.sub(r"\W+", "_", text).strip("_").lower()


def _yaml(value: Any) -> str:
    """Writes a value on one line, with quotes wherever text could be taken for anything else."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else spell(value)
    if re.fullmatch(r"[\w./][\w./-]*", value) and yaml.safe_load(value) == value:
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=10**9).strip()
