"""The yearly trends of a premium, and how a trend that is not given follows from the others."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Annotated, Any, Literal

from pydantic import Field, WrapValidator, model_validator

from sparkrate.spec.by_type import of_type, one_or_by_type
from sparkrate.spec.section import OrPercent, Section

ESTIMATE = "estimate"
SECTIONS = ("frequency", "severity", "burning_cost")


def _one_message(value: Any, handler: Any) -> Any:
    try:
        return handler(value)
    except ValueError:
        raise ValueError(
            f'"{value}" is neither estimate nor a yearly rate above -0.5 and below 1, such as '
            "0.05 for 5%."
        ) from None


Rate = Annotated[
    Literal["estimate"] | Annotated[float, Field(gt=-0.5, lt=1), OrPercent],
    WrapValidator(_one_message),
]
Rates = Annotated[Rate | dict[str, Rate] | None, one_or_by_type(Rate)]


class Trend(Section):
    """Yearly rates of change, each a number or `estimate`, for all claims or by claim type."""

    frequency: Rates = None
    """The yearly change in the number of claims, such as -0.01, or `estimate`. Give one rate, or
    one for each claim type."""
    severity: Rates = None
    """The same for the size of claims, before any deductible."""
    burning_cost: Rates = None
    """The same for the cost of claims as they are paid."""

    @model_validator(mode="before")
    @classmethod
    def _by_section(cls, given: Any) -> Any:
        """The claim type may also come first, and a rate without a section is that of the cost."""
        if isinstance(given, str | int | float):
            return {"burning_cost": given}
        if not isinstance(given, dict):
            return given
        kinds = [key for key in given if not get_close_matches(str(key), SECTIONS, cutoff=0.75)]
        found = {key: value for key, value in given.items() if key not in kinds}
        for kind in kinds:
            own = given[kind] if isinstance(given[kind], dict) else {"burning_cost": given[kind]}
            for section, rate in own.items():
                if not isinstance(found.setdefault(section, {}), dict):
                    raise ValueError(
                        f"{section} has one rate for all claims and another for {kind}. Give it "
                        "one rate, or a rate for each claim type."
                    )
                found[section] = {**found[section], kind: rate}
        return found

    def given(self, claim_type: str | None) -> list[float | str | None]:
        """The rates of frequency, severity and burning cost, as the spec has them."""
        return [of_type(getattr(self, section), claim_type) for section in SECTIONS]

    def of(self, section: str, claim_type: str | None = None) -> float | str | None:
        """The trend of a section's models: its own, or else what the other two leave for it."""
        rates = dict(zip(SECTIONS, self.given(claim_type), strict=True))
        if rates[section] is not None:
            return rates[section]
        frequency, severity, cost = rates.values()
        if section == "burning_cost":
            if ESTIMATE in (frequency, severity):
                return ESTIMATE
            if frequency is None and severity is None:
                return None
            return _growth(frequency) * _growth(severity) - 1
        if cost is None or cost == ESTIMATE:
            return cost
        if section == "frequency":
            return None if severity in (None, ESTIMATE) else _growth(cost) / _growth(severity) - 1
        return ESTIMATE if frequency == ESTIMATE else _growth(cost) / _growth(frequency) - 1


def _growth(rate: float | str | None) -> float:
    return 1 + float(rate or 0)
