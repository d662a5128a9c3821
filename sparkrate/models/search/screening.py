"""Adds interactions to a search, a few at a time, for as long as one holds up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparkrate.models.search.joint_fit import JointFit
from sparkrate.models.search.pairs import Axis, Pair, rough_evidence
from sparkrate.models.search.structure import PairTrial, Structure
from sparkrate.models.search.terms import LEAST_EVIDENCE, ShapedTerm
from sparkrate.stats.block import Floats
from sparkrate.stats.design import Predictor
from sparkrate.stats.recoding import Recoding
from sparkrate.stats.search.evidence import Prior
from sparkrate.stats.terms import Term

Names = tuple[str, str]
# So many pairs get a closer look at a time.
_SHORTLIST = 4


class Screening:
    """`folds` is the number of fold codes, or 0 where the rows are not in several folds."""

    def __init__(self, fit: JointFit, axes: Mapping[str, Axis], folds: int) -> None:
        self._fit, self._axes, self._folds = fit, axes, folds
        self._recoding = Recoding({name: (own.key, own.groups) for name, own in axes.items()})
        self._predictor = Predictor({name: len(own.levels) for name, own in axes.items()})

    def run(self, listed: Sequence[Names], others: Sequence[Names], most: int) -> Structure:
        """Keeps at most `most` of the others. The listed pairs need only a term's evidence."""
        found, left = Structure(), [*listed, *others]
        while left:
            kept = len(found.pairs.keys() - listed)
            # The bar is the odds against a pair, going by how many have held up so far.
            bar = max(float(np.log((len(others) - kept + 0.5) / (kept + 0.5))), LEAST_EVIDENCE)
            bars = dict.fromkeys(others if kept < most else (), bar)
            bars |= dict.fromkeys(listed, LEAST_EVIDENCE)
            added: list[Names] = []
            for names, pair in self._best_pairs(left, bars, found).items():
                # Pairs that share a factor may tell the same thing, so one waits for its turn.
                is_apart = not any(set(names) & set(other) for other in added)
                if is_apart and (names in listed or kept + len(set(added) - set(listed)) < most):
                    added.append(names)
                    self._add(names, pair, found)
            if not added:
                break
            left = [names for names in left if names not in added]
            self._refit(found, added)
        return found

    def settle(self, found: Structure) -> None:
        """Drops the pairs that later terms have made needless, and takes the others' spreads."""
        for names, table in list(found.pairs.items()):
            term = self._fit.terms[term_name(names)]
            if term.is_kept:
                found.pairs[names] = replace(table, spread=term.prior.spread)
            else:
                del found.pairs[names]
                found.trials[names] = PairTrial(2 * term.prior.evidence)
                self._fit.remove(term.name)

    def _axes_of(self, names: Names) -> tuple[Axis, Axis]:
        return self._axes[names[0]], self._axes[names[1]]

    def _best_pairs(
        self, left: Sequence[Names], bars: Mapping[Names, float], found: Structure
    ) -> dict[Names, Pair]:
        """Notes the gain of every pair. Returns the best few that pass their bars, best first."""
        tables = self._tables(left)
        rough = {names: rough_evidence(*self._axes_of(names), tables[names]) for names in left}
        found.trials |= {names: PairTrial(2 * rough[names]) for names in left}
        hopeful = [names for names in left if rough[names] > bars.get(names, np.inf) / 2]
        hopeful.sort(key=lambda names: -round(rough[names], 6))
        for first in range(0, len(hopeful), _SHORTLIST):
            shortlist = hopeful[first : first + _SHORTLIST]
            pairs = {names: Pair(*self._axes_of(names), tables[names]) for names in shortlist}
            if passed := self._passed(pairs, bars, found):
                return {names: pairs[names] for names in passed}
        return {}

    def _tables(self, pairs: Sequence[Names]) -> dict[Names, Floats]:
        """One pass gives those of all pairs."""
        fit, columns = self._fit, self._predictor.columns
        tabulate = partial(fit.model.by_pair, axes=self._recoding, predictor=self._predictor)
        crossed = fit.blocks.sum(tabulate) / fit.dispersion
        return {(a, b): crossed[:, columns[a], columns[b]] for a, b in pairs}

    def _passed(
        self, pairs: Mapping[Names, Pair], bars: Mapping[Names, float], found: Structure
    ) -> list[Names]:
        """Those with enough evidence that also gain on folds which they were not fitted to."""
        for names, pair in pairs.items():
            found.trials[names] = PairTrial(2 * pair.prior.evidence)
        passed = [names for names, pair in pairs.items() if pair.prior.evidence > bars[names]]
        passed.sort(key=lambda names: -round(pairs[names].prior.evidence, 6))
        if not (passed and self._folds):
            return passed
        fit = self._fit
        shapes = [{name: len(self._axes[name].levels) for name in names} for names in passed]
        by_fold = fit.blocks.sum(
            partial(
                fit.model.by_pair_and_fold, axes=self._recoding, pairs=shapes, folds=self._folds
            )
        )
        for names, tables in zip(passed, by_fold, strict=True):
            gain = pairs[names].validated_gain(tables / fit.dispersion)
            found.trials[names] = replace(found.trials[names], validated_gain=gain)
        return [names for names in passed if (found.trials[names].validated_gain or 0) > 0]

    def _add(self, names: Names, pair: Pair, found: Structure) -> None:
        table, shape = pair.as_table()
        name, sizes = term_name(names), {}
        for merging in table.axes:
            key = f"{name} by {merging.factor}"
            self._fit.recoding.tables[key] = (self._axes[merging.factor].key, merging.groups)
            sizes[key] = merging.size
        term = ShapedTerm(name=name, prior=Prior.none(len(shape)), shape=shape, widest=table.spread)
        self._fit.add(term, Term(sizes))
        found.pairs[names] = table

    def _refit(self, found: Structure, added: Sequence[Names]) -> None:
        earlier = [names for names in found.pairs if names not in added]
        self._fit.converge([term_name(names) for names in (*added, *earlier)])
        self.settle(found)


def term_name(names: Names) -> str:
    return "\0".join(("pair", *names))
