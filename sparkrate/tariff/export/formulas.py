"""Arithmetic that writes itself out as a spreadsheet formula.

A family's `mean` takes these in place of arrays, so an exported formula always agrees with it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from math import isfinite
from types import SimpleNamespace
from typing import Any

_BINDING = {">": 0, "<": 0, "+": 1, "-": 1, "*": 2, "/": 2}


def _operator(sign: str, reflected: bool = False) -> Any:
    def apply(own: Calculation, other: Any) -> Calculation:
        left, right = (Calculation.of(other), own) if reflected else (own, Calculation.of(other))
        binding = _BINDING[sign]
        return Calculation(f"{left.within(binding)} {sign} {right.within(binding + 1)}", binding)

    return apply


@dataclass(frozen=True)
class Calculation:
    """The text of a spreadsheet formula. Arithmetic on it gives the text of a longer one."""

    text: str
    binding: int = 3  # how tightly its last operation holds

    @staticmethod
    def of(value: Any) -> Calculation:
        if isinstance(value, Calculation):
            return value
        if not isfinite(value):  # as for a mean that does not exist
            return Calculation("NA()")
        return Calculation(f"{value:.15G}", 3 if value >= 0 else 1)

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def __neg__(self) -> Calculation:
        return Calculation(f"-{self.within(3)}", 1)

    def __pow__(self, power: Any) -> Calculation:
        return call("POWER", self, power)

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __gt__, __lt__ = _operator(">"), _operator("<")


def call(function: str, *arguments: Any) -> Calculation:
    return Calculation(
        f"{function}({', '.join(Calculation.of(argument).text for argument in arguments)})"
    )


# As NUMPY in stats/families/base.py.
SPREADSHEET = SimpleNamespace(
    exp=partial(call, "EXP"),
    log=partial(call, "LN"),
    log1p=lambda x: 2 * call("ATANH", x / (2 + x)),  # LN(1 + x) loses a tiny x
    expm1=lambda x: call("EXP", x) - 1,
    maximum=partial(call, "MAX"),
    minimum=partial(call, "MIN"),
    where=partial(call, "IF"),
    floor=partial(call, "INT"),
    lgamma=partial(call, "GAMMALN"),
)
