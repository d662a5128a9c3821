"""The spec's JSON Schema, for editors. It comes from the model, so it follows new keys."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from sparkrate.spec.descriptions import descriptions_of
from sparkrate.spec.model import Spec
from sparkrate.spec.section import PERCENTAGE
from sparkrate.stats.families import FAMILIES

# An editor takes the levels 1 and true for a number and a boolean. The loader keeps them as text.
_SCALAR = ["string", "number", "boolean"]
_WORDS = ("off", "no", "estimate")
_ANY_WORD = "any word"


class _WithShortForms(GenerateJsonSchema):
    def str_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().str_schema(schema), "type": _SCALAR}

    def normalize_name(self, name: str) -> str:
        """An editor shows a section as Factor, without the suffix of its class FactorSpec."""
        return super().normalize_name(name).removesuffix("Spec")

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        section = super().model_schema(schema)
        for key, description in descriptions_of(schema["cls"]).items():
            section["properties"][key]["description"] = description
        return section

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        """Finds a key's short forms by trying them on the function that spells them out."""
        full = super().function_before_schema(schema)
        if "properties" in full:  # a whole section rearranges its own keys, so it may take others
            return {**full, "additionalProperties": True}
        spell_out = schema["function"]["function"]
        word = _attempt(spell_out, _ANY_WORD)
        short: dict[str, Any]
        if word == [_ANY_WORD]:
            short = {"type": [*_SCALAR, "null"]}
        elif _attempt(spell_out, "25%") == 0.25:
            short = {"type": "string", "pattern": f"^{PERCENTAGE}$"}
        elif isinstance(word, dict) and word:
            section = self.resolve_ref_schema(full.get("anyOf", [full])[0])
            short = dict(section["properties"][next(iter(word))])
            short.pop("default", None)
            short.pop("description", None)
        else:
            forms = [v for v in (None, True, False, *_WORDS) if _attempt(spell_out, v) is not v]
            short = {"enum": forms} if forms else {}
        return {"anyOf": [full, short]} if short else full


def _attempt(function: Callable[[Any], Any], value: Any) -> Any:
    try:
        return function(value)
    except (ValueError, TypeError):
        return value


def json_schema() -> dict[str, Any]:
    schema = Spec.model_json_schema(schema_generator=_WithShortForms)
    # The loader takes these two from the file's name.
    schema["required"] = [key for key in schema["required"] if key not in ("name", "output")]
    for name, section in schema["$defs"].items():
        section["title"] = name
        if "family" in section["properties"]:
            section["properties"]["family"]["enum"] = list(FAMILIES)
    return {"$schema": _WithShortForms.schema_dialect, **schema, "title": "sparkrate spec"}
