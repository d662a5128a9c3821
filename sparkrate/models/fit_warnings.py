"""The warnings of a fit: what was dropped, what ended at a boundary, and why it is unusable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sparkrate.errors import listed
from sparkrate.models.estimator import Estimator
from sparkrate.models.extraction import BOUNDARY_ALPHA
from sparkrate.models.model import RandomEffect
from sparkrate.price_warnings import PriceWarning


def warnings_of(estimator: Estimator, effects: Sequence[RandomEffect]) -> Iterator[str]:
    solution = estimator.solution
    also = " or zero_terms" if estimator.candidate.zero_terms else ""
    also += ", or give an offset that multiplies numeric: log" if estimator.candidate.offset else ""
    yield from _dropped(estimator)
    yield from estimator.fit_warnings
    if estimator.unusable_reason:
        yield f"cannot be selected: {estimator.unusable_reason}."
    elif not solution.converged and solution.iterations < estimator.candidate.max_iterations:
        yield (
            "did not converge to usable rates, so it cannot be selected. Its likelihood keeps "
            f"rising as some rates run to 0 or to infinity. Use fewer terms{also}."
        )
    elif not solution.converged:
        yield (
            f"did not converge in {solution.iterations} iterations, so it cannot be selected. "
            "Use fewer terms, or raise its max_iterations."
        )
    else:
        yield from _boundaries(estimator)
        for effect in effects:
            if np.isinf(effect.alpha):
                value = (
                    "Sigma is at its boundary, 0"
                    if effect.grouping.kind == "normal"
                    else "Alpha is at its boundary, infinity"
                )
                yield (
                    f"there is no heterogeneity left between the groups of {effect.grouping.name}. "
                    f"{value}, and every effect is 1."
                )


def _dropped(estimator: Estimator) -> Iterator[str]:
    for part, layout in estimator.layouts.items():
        if part != "mean" and estimator.glms[part] is estimator.glms["mean"]:
            continue
        fit, labels = estimator.full_fits[part], layout.labels()
        where = "" if part == "mean" else f" in the {part} part"
        for held, why in (
            (fit.aliased, "aliased with earlier terms"),
            (fit.separated, "set apart only by rows without claims"),
        ):
            for term in layout.predictor.terms:
                if levels := [labels[i][1] for i in held if labels[i][0] == term]:
                    named = f"{term} {listed(filter(None, levels))}".strip()
                    yield f"{named}{where}: {why}, so dropped (relativity 1)."
        for name, joint in layout.predictor.terms.items():
            if len(joint.levels) > 1 and not joint.curves and name not in layout.shrunk:
                exposure, claims = estimator.portfolio.experience_of(joint.levels).without(None)
                own = labels[layout.predictor.columns[name]]
                if bare := [str(own[i][1]) for i in np.flatnonzero((exposure > 0) & (claims == 0))]:
                    yield f"{name} {listed(bare)}{where}: no claims, so held at 1."


def _boundaries(estimator: Estimator) -> Iterator[str]:
    solution, columns, family = estimator.solution, estimator.likelihood.columns, estimator.family
    running = {part for part in family.parts if solution.diverged[columns[part]].any()}
    poisson = ": this is a Poisson" if solution.at_poisson_limit else ""
    if "alpha" in columns and solution.parameters[columns["alpha"]][0] > np.log(BOUNDARY_ALPHA):
        yield f"there is no overdispersion left. The mixing is at its boundary, 0{poisson}."
        running.discard("alpha")
    if family.has_excess_zeros:
        if estimator.extremes["zero"][1] < -np.log(BOUNDARY_ALPHA):
            yield f"there are no excess zeros. The zero share is at its boundary, 0{poisson}."
        elif "zero" in running:
            yield (
                "for some levels the zero share is at its boundary, 0. Their coefficients in the "
                "zero part are only very large, and have no standard error."
            )
    elif running and family.has_exposed_zero_part:
        yield (
            "some levels never have a second claim, or never lack a first. Their coefficients are "
            "only very large, and have no standard error. The frequency is sound."
        )
    elif running:
        yield (
            f"the likelihood is highest at a boundary of {listed(sorted(running))}, so those "
            "parameters are only very large, and have no standard error."
        )
    if warning := family.price_warning(estimator.part_ranges()[0]):
        yield PriceWarning(warning)
