"""A linear model as a base value and the terms that become rating tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.stats.block import Floats
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.terms import Term
from sparkrate.tariff.tariff import Tariff


@dataclass(frozen=True)
class Product:
    """A base value times one entry from each rating table. With a link other than log, a sum.

    Each of `terms` comes with its coefficients, of shape (term.size,).
    """

    name: str
    meaning: str
    base: float
    terms: Sequence[tuple[Term, Floats]]
    is_sum: bool = False


def product_of(name: str, meaning: str, rates: LinearModel, tariff: Tariff) -> Product:
    intercept, terms = centred_terms(rates, "mean", tariff)
    others = [np.exp(rates.intercepts[part]) for part in rates.family.parts[1:]]
    base = rates.family.mean([rates.family.link.mean(intercept), *others])
    return Product(name, meaning, float(base), terms)


def centred_terms(
    rates: LinearModel, part: str, tariff: Tariff
) -> tuple[float, list[tuple[Term, Floats]]]:
    """A part's intercept and terms, shifted so that each spline is 1 at its factor's base value."""
    factors = {factor.name: factor for factor in tariff.all_factors}
    intercept, terms = rates.intercepts[part], []
    for term, coefficients in rates.terms[part].values():
        if len(term.factors) == 1 and term.curves and term.curves[0].splines:
            factor = factors[term.factors[0]]
            assert factor.values is not None
            base = np.array([factor.values[factor.base]], float)
            shift = float(coefficients @ term.curves[0].columns(base)[:, 0])
            # The splines add up to 1. A last column, for missing values, comes on top of them.
            is_spline = np.arange(term.size) < term.curves[0].splines
            intercept, coefficients = intercept + shift, coefficients - shift * is_spline
        terms.append((term, coefficients))
    return intercept, terms
