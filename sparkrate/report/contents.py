"""The report's sections, in their order. The opening page comes before them all.

A section is a function that yields elements. It yields none where the run lacks its part, and is
then left out. To add one, write it in a file under `sections/` and list it here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from sparkrate.report.report_data import ReportData
from sparkrate.report.sections import (
    caps,
    challenger,
    comparison,
    data,
    models,
    premiums,
    risks,
    search,
    stability,
    tariff,
    terms,
)
from sparkrate.report.sections.elements import Element

Section = Callable[[ReportData], Iterable[Element]]

# What is charged, and what that does to the portfolio.
MAIN: dict[str, Section] = {
    "The tariff": tariff.tariff,
    "What the search found": search.found,
    "The premium": premiums.premium,
    "The change in premiums": premiums.impact,
    "Caps on renewals": caps.caps,
}

# The evidence, for an actuary. The warnings come before these, and the run's record after them.
APPENDIX: dict[str, Section] = {
    "Data": data.reconciliation,
    "Choice of models": comparison.candidates,
    "The tariff against boosted trees": challenger.against_trees,
    "Rating factors": terms.factors,
    "What the search left out": search.left_out,
    "Stability over the years": stability.stability,
    "Validation": models.validation,
    "Residuals": models.residuals,
    "Risk classes": risks.classes,
    "Experience rating": risks.experience,
    "Prediction": premiums.prediction,
}

# A run that fitted nothing has only these.
OF_A_SCORE: dict[str, Section] = {"Data": data.reconciliation}
