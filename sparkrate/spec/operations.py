"""The keys for where a run works, writes and stops."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from sparkrate.spec.section import Section


class Output(Section):
    path: str | None = None
    schema_: str | None = Field(None, alias="schema")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("path", "schema_")
        return self


class Scoring(Section):
    unseen_levels: Literal["reject", "base", "fail"] = "reject"


class Engine(Section):
    mode: Literal["auto", "driver", "distributed"] = "auto"
