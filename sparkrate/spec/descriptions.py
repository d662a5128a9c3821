"""What each key of the spec means: the docstring under its field.

Pydantic can read these too, but does so on import, which every command would have to wait for.
"""

from __future__ import annotations

import ast
import inspect
from itertools import pairwise

from sparkrate.spec.section import Section


def descriptions_of(section: type[Section]) -> dict[str, str]:
    """By key, as a spec spells it. An inherited key keeps its description."""
    by_field: dict[str, str] = {}
    for owner in reversed(section.__mro__):
        if issubclass(owner, Section):
            by_field |= _docstrings(owner)
    return {
        field.alias or name: by_field[name]
        for name, field in section.model_fields.items()
        if name in by_field
    }


def _docstrings(section: type[Section]) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(section)).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = " ".join(text.split())
    return found
