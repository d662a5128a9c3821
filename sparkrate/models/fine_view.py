"""Lets a challenger learn from the automatic factors as they were before any search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from sparkrate.models.interface import CandidateFit, Learner
from sparkrate.models.model import FittedModel, PredictiveModel
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.folds import Fold
from sparkrate.stats.recoding import fine_key


def in_fine_levels(portfolio: Portfolio, searched: Sequence[str]) -> Portfolio:
    """With each automatic factor's fine levels under its own name, and without `searched`."""
    names = list(portfolio.fine)
    factors = {name: own for name, own in portfolio.factors.items() if name not in searched}
    experience = {name: portfolio.experience[fine_key(name)] for name in names}
    return replace(
        portfolio,
        factors=factors | portfolio.fine,
        experience=portfolio.experience | experience,
        blocks=portfolio.blocks.map(partial(_renamed, names=names)),
        cells=portfolio.cells.map(partial(_renamed, names=names)),
        _derived={},
    )


def _renamed(block: Block, names: Sequence[str]) -> Block:
    return replace(block, codes=block.codes | {name: block.codes[fine_key(name)] for name in names})


@dataclass(frozen=True)
class _OnFineLevels:
    model: PredictiveModel
    names: list[str]

    @property
    def depends_on_exposure(self) -> bool:
        return self.model.depends_on_exposure

    def predict(self, block: Block) -> Floats:
        return self.model.predict(_renamed(block, self.names))


class FineFit(CandidateFit):
    """A fit by a learner on `in_fine_levels`, whose models also predict for the usual blocks."""

    def __init__(self, name: str, candidate: Candidate, learner: Learner) -> None:
        super().__init__(learner.portfolio, learner.metric_options)
        places = learner.portfolio.locations
        factors = (own for term in candidate.terms for own in learner.spec.factors_of(term))
        terms = [x for own in factors for x in (places[own].axes if own in places else [own])]
        self._fit = learner.fit(name, candidate.changed(terms=list(dict.fromkeys(terms))))
        self._names = list(learner.portfolio.fine)

    @property
    def is_usable(self) -> bool:
        return self._fit.is_usable

    def describe(self) -> FittedModel:
        model = self._fit.describe()
        model.full_model = model.full_model and _OnFineLevels(model.full_model, self._names)
        return model

    def fit_folds(self, folds: Sequence[Fold]) -> list[PredictiveModel] | None:
        models = self._fit.fit_folds(folds)
        return None if models is None else [_OnFineLevels(own, self._names) for own in models]
