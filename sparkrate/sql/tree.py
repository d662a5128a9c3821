"""An expression as a tree of plain values, which a tariff can store and read without a parser."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Type = Literal["number", "text", "date", "boolean"]

MOST_DEPTH = 100
MOST_NODES = 20_000


class SqlError(ValueError):
    """A mistake in an expression, with its remedy. The caller adds the key."""


@dataclass(frozen=True)
class Node:
    """One operation of an expression.

    `op` is a name in `functions.FUNCTIONS`, or one of these:

    - `column`, whose `value` is its name, and whose `type` is what it is read as;
    - `literal`, whose `value` may be None, and is in days since 1970 for a date;
    - `cast`, which converts its argument to its `type`;
    - `try`, which gives null where a value in its argument cannot be read;
    - `percent`, a column of numbers in which 40 stands for 0.4;
    - `surface`, a fitted relativity at a latitude and a longitude, whose `value` is a stored
      `Surface`. Only a fit writes one.

    `type` is None until `binding.bind` has settled it. Stored tariffs hold these names.
    """

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None
    type: Type | None = None
    depth: int = field(init=False, compare=False, repr=False)
    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", 1 + max((arg.depth for arg in self.args), default=0))
        object.__setattr__(self, "size", 1 + sum(arg.size for arg in self.args))
        check_limits(self.depth, self.size)

    def columns(self) -> Iterator[Node]:
        if self.op == "column":
            yield self
        for arg in self.args:
            yield from arg.columns()

    def as_json(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"op": self.op, "type": self.type}
        if self.args:
            stored["args"] = [arg.as_json() for arg in self.args]
        return stored if self.value is None else stored | {"value": self.value}

    @staticmethod
    def from_json(stored: Mapping[str, Any], depth: int = 1) -> Node:
        check_limits(depth, 1)
        args = tuple(Node.from_json(arg, depth + 1) for arg in stored.get("args", ()))
        return Node(stored["op"], args, stored.get("value"), stored["type"])


def check_limits(depth: int, size: int) -> None:
    if depth > MOST_DEPTH or size > MOST_NODES:
        raise SqlError(
            f"it is too large. With the columns that it uses written out, an expression may have "
            f"{MOST_NODES:,} parts, nested {MOST_DEPTH} deep. Put long lists in a column of "
            "the data."
        )


def literal(value: Any, type: Type | None = None) -> Node:
    return Node("literal", value=value, type=type)
