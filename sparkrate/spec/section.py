"""What all sections of the spec have in common."""

from __future__ import annotations

import re
from collections import Counter
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
)
from pydantic_core import core_schema

AUTO = "auto"
PERCENTAGE = r"([+-]?(?:\d+\.?\d*|\.\d+))\s*%"


def short_for(key: str) -> BeforeValidator:
    """Lets a plain value stand for a section with that one key, as `penalty: lasso` does."""
    return BeforeValidator(
        lambda value: value if value is None or isinstance(value, dict | Section) else {key: value}
    )


class or_auto:
    """Lets a key be `auto`. Unlike a union, it reports any other mistake as the key's own type."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        def read(value: Any, as_usual: Any) -> Any:
            return AUTO if isinstance(value, str) and value.lower() == AUTO else as_usual(value)

        as_it_is = core_schema.plain_serializer_function_ser_schema(lambda value: value)
        return core_schema.no_info_wrap_validator_function(
            read, handler(source), serialization=as_it_is
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        usual = handler(schema)
        return {"anyOf": [*usual.get("anyOf", [usual]), {"const": AUTO, "type": "string"}]}


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else value


def _distinct(names: list[str]) -> list[str]:
    for name, times in Counter(names).items():
        if times > 1:
            raise ValueError(f'"{name}" is listed twice. Remove one.')
    return names


def _from_percent(value: Any) -> Any:
    """Only with its sign: a bare 25 is never taken for 25%."""
    found = isinstance(value, str) and re.fullmatch(PERCENTAGE, value.strip())
    return float(f"{found[1]}e-2") if found else value


def _switch(value: Any) -> Any:
    """`false` turns a section off; `true`, or nothing after the colon, takes its defaults."""
    if value is False or str(value).lower() in ("false", "no", "off"):
        return None
    return {} if value is None or value is True or str(value).lower() == "true" else value


Names = Annotated[list[str], BeforeValidator(_as_list), AfterValidator(_distinct)]
Switch = BeforeValidator(_switch)
OrPercent = BeforeValidator(_from_percent)
Share = Annotated[float, OrPercent]  # as 0.25 or as 25%


class Section(BaseModel):
    """A part of the spec. It cannot be changed, and it refuses keys that it does not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )

    def _one_of(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"give either {' or '.join(key.rstrip('_') for key in keys)}.")
