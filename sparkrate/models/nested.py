"""Validates a candidate that makes choices from the data, by making them again for each fold.

A search, a forward selection or a penalty's strength that had seen a fold's rows would flatter the
error on that fold. So each fold chooses from its training rows alone.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sparkrate.compute.dataset import Dataset, LocalDataset, in_threads
from sparkrate.compute.shared_passes import sharing_passes
from sparkrate.compute.spark_dataset import SparkDataset
from sparkrate.models.feasibility import usable_folds
from sparkrate.models.fitter import Fitter
from sparkrate.models.interface import CandidateFit, FoldResult
from sparkrate.models.model import FittedModel, PredictiveModel
from sparkrate.models.search.candidates import search_key
from sparkrate.models.search.resolving import resolve
from sparkrate.models.search.searching import Limits, search
from sparkrate.models.search.structure import Structure
from sparkrate.models.tuning import Tuner
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.progress import log
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.model import Spec
from sparkrate.stats.block import FOLD, Block, Floats, number_key
from sparkrate.stats.folds import Fold, training_rows
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.recoding import RecodedModel, Recoding

# Up to this size, folds run side by side, each in one thread and with its own copy of the rows.
SIDE_BY_SIDE_BYTES = 2**26


@dataclass(frozen=True)
class Choices:
    """What the candidates of one target need to choose again, and the searches that they share."""

    spec: Spec
    limits: Limits
    metric: str
    searched_factors: Collection[str]  # those that the search on all rows has made
    structures: dict[Any, Structure] = field(default_factory=dict)


class NestedFit(CandidateFit):
    """`fit` is the candidate as chosen on all rows, and `declared` as the spec has it."""

    def __init__(self, name: str, declared: Candidate, fit: CandidateFit, choices: Choices) -> None:
        super().__init__(fit.portfolio, fit.metric_options)
        self._name, self._declared, self._fit, self._choices = name, declared, fit, choices

    @property
    def is_usable(self) -> bool:
        return self._fit.is_usable

    def describe(self) -> FittedModel:
        return self._fit.describe()

    def term_tests(self, model: FittedModel) -> list[dict[str, Any]]:
        return self._fit.term_tests(model)

    def with_group_effects(self) -> tuple[Dataset[Block], Callable[[Block], Floats]] | None:
        return self._fit.with_group_effects()

    def fit_folds(self, folds: Sequence[Fold]) -> list[PredictiveModel] | None:
        results = self.validate(folds)
        return None if results is None else [result.model for result in results]

    def validate(self, folds: Sequence[Fold]) -> list[FoldResult] | None:
        portfolio, family = self.portfolio, self._declared.distribution
        needs_rows = portfolio.mean_claim or family.needs_rows or self._declared.random
        blocks = portfolio.blocks if needs_rows else portfolio.cells
        pieces = [partial(self._validate, fold) for fold in folds]
        if isinstance(blocks, SparkDataset):
            shared = replace(portfolio, engine_mode="distributed")  # so no fold fetches its rows
            results = sharing_passes(blocks, [partial(piece, shared) for piece in pieces])
        elif _is_small(blocks):
            results = list(in_threads(lambda piece: piece(portfolio, blocks), pieces))
        else:
            results = [piece(portfolio, blocks) for piece in pieces]
        return [result for result in results if result] if all(results) else None

    def _validate(
        self, fold: Fold, portfolio: Portfolio, blocks: Dataset[Block]
    ) -> FoldResult | None:
        spec, made = self._choices.spec, self._choices.searched_factors
        given = {name: own for name, own in portfolio.factors.items() if name not in made}
        portfolio = replace(portfolio, factors=given)
        without = partial(_training, fold=fold, dropped=made)
        training = portfolio.with_blocks(blocks.map(without))
        if not training.sums["claim_count"]:
            return None
        recoding, candidate = Recoding(), self._declared
        if spec.is_searched(candidate):
            if (key := (fold, search_key(candidate))) not in self._choices.structures:
                self._choices.structures[key] = search(
                    spec, candidate, training, self._choices.limits
                )
            found = {self._name: (candidate, self._choices.structures[key])}
            resolution = resolve(spec, training, found)
            recoding, candidate = resolution.recoding, resolution.candidates[self._name]
            given |= resolution.factors
        else:
            learner = Fitter(spec, training, self.metric_options)
            tuner = Tuner(spec, learner, usable_folds(spec, training)[0], self._choices.metric)
            candidate = tuner.tuned(self._name, candidate)
        del training
        terms = (*candidate.all_terms, *candidate.random)
        used = {name for term in terms for name in spec.factors_of(term)}
        given = {name: own for name, own in given.items() if name in used}
        recoded = blocks.map(partial(_with_only, recoding=recoding, factors=list(given)))
        portfolio = replace(portfolio, factors=given, fine={}).with_blocks(recoded)
        fit = Fitter(spec, portfolio, self.metric_options).fit(self._name, candidate)
        if not (results := fit.is_usable and fit.validate([fold])):
            return None
        errors, model = results[0]
        assert isinstance(model, LinearModel)
        if spec.is_searched(self._declared):
            log.info(
                "Cross-validating %s: the search is done for fold %s",
                self._name,
                portfolio.folds[fold.number],
            )
        return FoldResult(errors, RecodedModel.of(model, recoding))


def _is_small(blocks: Dataset[Block]) -> bool:
    is_local = isinstance(blocks, LocalDataset)
    return is_local and sum(block.nbytes for block in blocks) <= SIDE_BY_SIDE_BYTES


def _training(block: Block, fold: Fold, dropped: Collection[str]) -> Block:
    unwanted = {*dropped, *map(number_key, dropped)}
    codes, values = (
        {key: column for key, column in own.items() if key not in unwanted}
        for own in (block.codes, block.values)
    )
    return training_rows(Block(codes, values), fold)


def _with_only(block: Block, recoding: Recoding, factors: Sequence[str]) -> Block:
    """Without the other factors, so that rows may fall into fewer cells."""
    block = recoding(block)
    unwanted = block.numbers.keys() - set(map(number_key, factors))
    values = {key: column for key, column in block.values.items() if key not in unwanted}
    return Block({name: block.codes[name] for name in (*factors, FOLD)}, values)
