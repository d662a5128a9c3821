"""What trees see of a candidate's terms: bins to split on, and multipliers that are given."""

from __future__ import annotations

import re
from dataclasses import dataclass
from math import log

import numpy as np

from sparkrate.portfolio.factors import codes_found
from sparkrate.portfolio.levels import MISSING, NUMBER, Factor
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Block, Floats, Integers, number_key
from sparkrate.stats.families.poisson import Poisson
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.terms import Curve, Term

MOST_BINS = 250
# An unordered level has a bin of its own if its exposure is worth this many claims. Trees learn
# the noise of smaller ones, and then stop before they have learned the other factors.
LEAST_CLAIMS = 50


@dataclass(frozen=True, eq=False)
class Feature:
    """A factor in bins. Bin 0 has an ordered factor's missing values, or another's small levels."""

    factor: str
    is_ordered: bool
    bin_of_code: Integers | None = None
    cuts: Floats | None = None  # in place of that, where the blocks have the exact numbers

    @property
    def size(self) -> int:
        if self.cuts is not None:
            return len(self.cuts) + 2
        assert self.bin_of_code is not None
        return int(self.bin_of_code.max()) + 1

    def bins(self, block: Block) -> Integers:
        if self.cuts is not None:
            return _bins_of(block.values[number_key(self.factor)], self.cuts)
        assert self.bin_of_code is not None
        return self.bin_of_code.take(block.codes[self.factor])


def feature_of(factor: Factor, candidate: Candidate, rows: Block, claims: float) -> Feature:
    """The bins follow the exposure of these training rows, which are worth so many `claims`."""
    name, fixed = factor.name, candidate.fixed.get(factor.name)
    is_missing = np.array([level == MISSING for level in factor.levels])
    if name in candidate.offset or isinstance(fixed, float):
        return Feature(name, False, is_missing.astype(np.uint8))  # all else about it is given
    if (numbers := rows.values.get(number_key(name))) is not None:
        return Feature(name, True, cuts=_even_cuts(numbers))
    # A level that is fixed goes wherever the base does, so no tree can move its relativity.
    codes = np.arange(len(factor))
    codes[list(codes_found(factor, fixed or {}).values())] = factor.base
    if has_order(factor) or name in candidate.monotone:
        places = np.where(is_missing[codes], np.nan, codes)
        return Feature(name, True, _bins_of(places, _even_cuts(places[rows.codes[name]])))
    exposure = np.bincount(codes[rows.codes[name]], rows.values["exposure"], len(factor))
    largest = np.argsort(-exposure, kind="stable")[:MOST_BINS]
    least = min(LEAST_CLAIMS / claims, 0.02) * exposure.sum()
    largest = largest[exposure[largest] >= least]
    bins = np.zeros(len(factor), np.uint8)
    bins[largest] = np.arange(1, len(largest) + 1)
    return Feature(name, False, bins[codes])


def has_order(factor: Factor) -> bool:
    """Bands and numbers have one, and so have levels that are all numbers."""
    levels = (level for level in factor.levels if level != MISSING)
    return factor.ordered or factor.cuts is not None or all(map(_is_number, levels))


def given_multipliers(candidate: Candidate, factors: dict[str, Factor]) -> LinearModel:
    """The product of the offsets, the fixed relativities and a given trend."""
    terms = {name: _slope(factors[name], 1.0) for name in candidate.offset}
    for name, given in candidate.fixed.items():
        if isinstance(given, dict):
            logs = np.zeros(len(factors[name]))
            for level, code in codes_found(factors[name], given).items():
                logs[code] = log(given[level])
            terms[name] = Term({name: len(logs)}), logs
        else:
            terms[name] = _slope(factors[name], log(given))
    return LinearModel(Poisson(), {"mean": 0.0}, {"mean": terms})


def _slope(factor: Factor, slope: float) -> tuple[Term, Floats]:
    """Measured from the base value, which also stands in for missing ones."""
    values = np.array(factor.values, float)
    base = float(values[factor.base])
    curve = Curve(factor.name, factor.log, log(base) if factor.log else base, 1.0, missing_as=base)
    return Term({}, (curve,), {factor.name: tuple(values)}), np.array([slope, 0.0])


def _even_cuts(numbers: Floats) -> Floats:
    """Between all distinct values, or where they are too many, between equal numbers of rows."""
    known = np.sort(numbers[~np.isnan(numbers)])
    if len(distinct := np.unique(known)) > MOST_BINS:
        distinct = np.unique(known[np.arange(MOST_BINS) * len(known) // MOST_BINS])
    return distinct[1:]


def _bins_of(numbers: Floats, cuts: Floats) -> Integers:
    bins = np.searchsorted(cuts, numbers, side="right") + 1
    return np.where(np.isnan(numbers), 0, bins).astype(np.uint8)


def _is_number(level: str) -> bool:
    return re.match(NUMBER, level) is not None
