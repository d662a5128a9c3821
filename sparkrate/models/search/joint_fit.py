"""Fits all the terms of a search together, by Newton's method on the working model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sparkrate.compute.dataset import Dataset
from sparkrate.models.search.terms import ManyGroups, Residuals, SearchTerm
from sparkrate.models.search.working_model import Grid, Response, WorkingModel
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.design import Predictor
from sparkrate.stats.recoding import Recoding
from sparkrate.stats.search.evidence import JointModel, Quadratic
from sparkrate.stats.terms import Term

_MOST_STEPS = 12
_LONGEST_STEP = 1.0
# A step that saves less than this share of the model's gain, or this deviance, is the last.
_SETTLED_SHARE, _SETTLED_DEVIANCE = 0.01, 10.0


@dataclass(eq=False)
class JointFit:
    """The terms with their present coefficients. The intercept is the first of `terms`."""

    blocks: Dataset[Block]
    rows: float
    response: Response
    terms: dict[str, SearchTerm]
    designs: dict[str, Term | Grid] = field(default_factory=dict)  # by term, but for the intercept
    many_groups: list[ManyGroups] = field(default_factory=list)
    recoding: Recoding = field(default_factory=Recoding)
    dispersion: float = 1.0
    # What turns a spread of the search into one for the candidate's own likelihood.
    spread_factor: float = 1.0
    joint: JointModel = field(init=False)

    def add(self, term: SearchTerm, design: Term | Grid) -> None:
        self.terms[term.name], self.designs[term.name] = term, design
        term.values = term.offset

    def remove(self, name: str) -> None:
        del self.terms[name], self.designs[name]

    @property
    def gain(self) -> float:
        """About the deviance that the searched terms save, over the dispersion."""
        terms = [term for term in self.terms.values() if term.is_kept]
        return 2 * sum(term.prior.evidence for term in terms)

    @property
    def model(self) -> WorkingModel:
        predictor, places = self._layout()
        parameters = np.zeros(max(own.stop for own in places.values()))
        for name, term in self.terms.items():
            parameters[places[name]] = term.values
        grids = [own for own in self.designs.values() if isinstance(own, Grid)]
        lookups = {own.key: own.values for own in self.many_groups if own.values.any()}
        return WorkingModel(self.response, predictor, parameters, self.recoding, grids, lookups)

    def converge(self, choosing: Sequence[str], times: int = 1) -> None:
        """The terms in `choosing` choose their priors in each of the first so many steps."""
        for step in range(_MOST_STEPS):
            start = self._measure()
            for name in choosing if step < times else ():
                self.terms[name].choose_prior(self.joint.left_for(name))
                self.joint.set_prior(name, self.terms[name].prior.basis)
            move = self.joint.estimate() - start
            for name, term in self.terms.items():
                own = np.clip(move[self.joint.places[name]], -_LONGEST_STEP, _LONGEST_STEP)
                term.values = term.values + own
            saved = move @ self.joint.quadratic.information @ move
            is_settled = saved < max(_SETTLED_DEVIANCE, _SETTLED_SHARE * self.gain)
            if is_settled and step + 1 >= times and np.abs(move).max() <= _LONGEST_STEP:
                return

    def update_many_groups(self) -> None:
        for own in self.many_groups:
            totals = self.blocks.sum(
                partial(self.model.by_level, key=own.key, size=len(own.levels))
            )
            own.update(*totals / self.dispersion)

    def residuals_of(self, name: str) -> Residuals:
        quadratic, own = self.joint.quadratic, self.joint.places[name]
        score = quadratic.score[own] - quadratic.information[own] @ self.joint.estimate()
        return Residuals(score, np.diag(quadratic.information)[own])

    def _measure(self) -> Floats:
        """One pass, which sets `joint`. Returns the present coefficients, less the offsets."""
        model, places = self.model, self._layout()[1]
        score, information, (capped, uncapped, pearson) = self.blocks.sum(model.sums)
        # The variance of a sum of scores, which rows with tiny exposures cannot inflate.
        is_counts = self.response.power == 1
        self.dispersion = max(capped / information[0, 0], 0.5 if is_counts else 1e-3)
        assumed = 1.0 if is_counts else max(pearson / self.rows, 1e-3)
        true = self.dispersion if is_counts else max(uncapped / information[0, 0], 1e-3)
        self.spread_factor = float(np.sqrt(assumed / true))
        start = model.parameters.copy()
        for name, term in self.terms.items():
            start[places[name]] -= term.offset
        information /= self.dispersion
        quadratic = Quadratic(score / self.dispersion + information @ start, information)
        priors = {name: term.prior.basis for name, term in self.terms.items()}
        self.joint = JointModel(quadratic, places, priors)
        return start

    def _layout(self) -> tuple[Predictor, dict[str, slice]]:
        predictor = Predictor({n: own for n, own in self.designs.items() if isinstance(own, Term)})
        places, end = {next(iter(self.terms)): slice(0, 1), **predictor.columns}, predictor.size
        for name, own in self.designs.items():
            if isinstance(own, Grid):
                places[name] = slice(end, end := end + own.design.shape[1])
        return predictor, places
