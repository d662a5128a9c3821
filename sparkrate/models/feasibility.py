"""What can be known of the candidates before any is fitted: their size, and their folds."""

from __future__ import annotations

from math import prod

import numpy as np

from sparkrate.errors import InputError
from sparkrate.models.trees.boosting import require_lightgbm
from sparkrate.portfolio.factors import code_of
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.model import Spec
from sparkrate.stats.folds import Fold

MOST_PARAMETERS = 5_000
# Of numeric terms, which are spelled out by row; and of terms with a lasso, fused or monotone.
MOST_NUMERIC_COLUMNS = 500
MOST_L1_PARAMETERS = 2_000


def check_sizes(spec: Spec, portfolio: Portfolio) -> None:
    """Refuses models that are too large or lack a library, and a control that the data lacks."""
    factors = portfolio.factors

    def size(term: str) -> int:
        own = (factors[name] for name in ([term] if term in factors else spec.factors_of(term)))
        return prod(len(factor) if factor.values is None else factor.splines or 1 for factor in own)

    for name, given in spec.factors.items():
        if given.control is not None and name in factors:
            code_of(factors[name], given.control, f"factors.{name}.control")
        for key in ("control", "base") if given.has_auto_groups else ():
            if (level := getattr(given, key)) is not None:
                code_of(portfolio.fine[name], level, f"factors.{name}.{key}")
    if any(candidate.is_challenger for _, candidate in spec.declared):
        require_lightgbm()
    for name, candidate in spec.pricing_candidates:
        place = f"{candidate.section}.{name}"
        terms = [term for own in candidate.terms_by_part.values() for term in own]
        terms = [
            term for term in terms if not spec.is_automatic(term)
        ]  # which a search keeps small
        numeric = [t for t in terms if any(factors[f].values for f in spec.factors_of(t))]
        is_ridge = candidate.penalty and candidate.penalty.kind == "ridge"
        with_l1 = [*candidate.monotone, *([] if is_ridge else spec.penalised_terms(candidate))]
        with_l1 = [term for term in with_l1 if term in terms]
        for own, most, what in (
            (terms, MOST_PARAMETERS, "levels in its terms"),
            (numeric, MOST_NUMERIC_COLUMNS, "columns in its numeric terms"),
            (with_l1, MOST_L1_PARAMETERS, "levels under its penalty and monotone"),
        ):
            if (total := sum(map(size, own))) > most:
                widest = max(own, key=size)
                raise InputError(
                    f"{place} has {total:,} {what}, and the limit is {most:,}. {widest} has "
                    f"{size(widest):,}: give it bands, group its values, or move it to random: "
                    f"{{{widest}: gamma}}."
                )


def usable_folds(spec: Spec, portfolio: Portfolio) -> tuple[list[Fold], list[str]]:
    """The folds to validate on, and a warning if they are not those that were asked for."""
    if (validation := spec.validation) is None:
        return [], []
    exposure, claims = portfolio.by_fold.exposure[0], portfolio.by_fold.claims[0]
    folds = [Fold(number, bool(validation.time)) for number in np.flatnonzero(exposure).tolist()]
    if validation.time:
        folds = [fold for fold in folds if claims[: fold.number].any()]
        folds = folds[-validation.folds :] if "folds" in validation.model_fields_set else folds
    if not folds or (not validation.time and (claims > 0).sum() < 2):
        return [], [
            "All claims are in one fold, which leaves none to train on. There is no "
            "cross-validation, and AIC selects the model."
        ]
    asked = len(portfolio.folds) if validation.column else validation.folds
    warnings = []
    if len(folds) < asked and not validation.time:
        warnings.append(
            f"There are too few {'claims' if portfolio.mean_claim else 'policies'} for {asked} "
            f"folds. Cross-validation uses the {len(folds)} that have exposure."
        )
    if not validation.fold_column and not spec.policies.id:
        warnings.append(
            "Without policies.id, folds follow the order and partitioning of the rows. Name an id "
            "to get the same validation errors everywhere."
        )
    return folds, warnings
