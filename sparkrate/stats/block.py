"""A block: some rows of a portfolio, or some rating cells, as integer codes and numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from sparkrate.caching import cached_property

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
T = TypeVar("T")

# Rows worked on at once: few enough to stay in cache, enough to outweigh the calls.
CHUNK_ROWS = 131_072

# The fold travels as one more code. No factor can have this name.
FOLD = "\0fold"

# What a rating cell keeps of its rows. With these sums, a Poisson model's coefficients,
# likelihood, deviance, dispersion and validation errors are those of the rows themselves.
ROW_SUMS = ("rows", "unexposed_rows", "exposure", "exposure_squared", "claim_amount")
CLAIM_SUMS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "claim_count": lambda y, e: y,
    "claims_squared": lambda y, e: y * y,
    "claims_times_exposure": lambda y, e: y * e,
    "claims_squared_per_exposure": lambda y, e: y * y / e,
    "claims_log_frequency": lambda y, e: y * np.log(y / e),
    "poisson_constant": lambda y, e: y * np.log(e) - scipy.special.gammaln(y + 1),
}
SUMS = (*ROW_SUMS, *CLAIM_SUMS)

_ALL = slice(None)
_NUMBER = "number of "


def number_key(factor: str) -> str:
    """Where a block keeps the values of a numeric factor that has too many to code."""
    return _NUMBER + factor


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows or rating cells, as columns of shape (rows,). Every pass works on blocks.

    `codes` has the number of each row's level, by factor, and `values` has the other columns. Rows
    have `exposure` and `claim_count`, and may have `claim_amount`, a `multiplicity` and hashed
    group keys. Cells have every one of SUMS.

    Rows of a severity or a burning cost have the average as `amount`. Their `exposure` is its
    weight, and `claim_count` is their cost in units of a mean claim, so that a Poisson model can be
    fitted to them too.
    """

    codes: dict[str, Integers]
    values: dict[str, NDArray[Any]]
    # The rows' single claims: `row`, `amount`, `type` and `day`. No selection of rows keeps them.
    # With a `count`, each entry is the total of that many claims.
    claims: dict[str, NDArray[Any]] | None = None

    def __len__(self) -> int:
        return len(self.values["exposure"])

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.codes, self.values, self.claims)  # without what is cached

    @property
    def is_summed(self) -> bool:
        return "rows" in self.values

    @property
    def nbytes(self) -> int:
        tables = (self.codes, self.values, self.claims or {})
        return sum(column.nbytes for table in tables for column in table.values())

    @property
    def numbers(self) -> dict[str, Floats]:
        return {name: column for name, column in self.values.items() if name.startswith(_NUMBER)}

    def keeping(self, *names: str) -> Block:
        """The block with only those of these values that it has, and its numeric factors."""
        kept = {name: self.values[name] for name in names if name in self.values}
        return Block(self.codes, kept | self.numbers)

    def take(self, rows: slice | Integers) -> Block:
        def pick(column: NDArray[Any]) -> NDArray[Any]:
            return column[rows] if isinstance(rows, slice) else column.take(rows)

        return Block(
            {name: pick(column) for name, column in self.codes.items()},
            {name: pick(column) for name, column in self.values.items()},
        )

    def chunks(self, rows: int = CHUNK_ROWS) -> Iterator[Block]:
        for start in range(0, len(self), rows):
            yield self.take(slice(start, start + rows))

    @staticmethod
    def concatenate(blocks: Sequence[Block]) -> Block:
        first = blocks[0]
        if len(blocks) == 1:
            return first
        return Block(
            {name: np.concatenate([block.codes[name] for block in blocks]) for name in first.codes},
            {
                name: np.concatenate([block.values[name] for block in blocks])
                for name in first.values
            },
        )

    def dot(self, name: str, weights: Floats | None = None) -> float:
        """One of SUMS over the whole block, each row or cell times its weight."""
        if weights is None and self._counts_once(name):
            return float(len(self))
        where, terms = self._terms(name)
        return float(terms.sum() if weights is None else terms @ weights[where])

    def tally(self, name: str, index: Integers, size: int) -> Floats:
        """One of SUMS for each value of `index`."""
        if self._counts_once(name):
            return np.bincount(index, minlength=size).astype(float)
        where, terms = self._terms(name)
        return np.bincount(index[where], terms, size).astype(float, copy=False)

    def per_entry(self, name: str) -> Floats:
        """One of SUMS for each row or cell."""
        where, terms = self._terms(name)
        if isinstance(where, slice):
            return terms.astype(float, copy=False)
        values = np.zeros(len(self))
        values[where] = terms
        return values

    def add_to(self, totals: Floats, name: str, index: Integers) -> None:
        """Adds `tally` to running totals, without a temporary table where the terms are few."""
        if self.is_summed or name not in ("rows", "exposure", "exposure_squared"):
            where, terms = self._terms(name)
            if len(terms) < len(totals):
                return np.add.at(totals, index[where], terms)
        totals += self.tally(name, index, len(totals))

    def _counts_once(self, name: str) -> bool:
        return name == "rows" and not {"rows", "multiplicity"} & self.values.keys()

    def _terms(self, name: str) -> tuple[slice | Integers, Floats]:
        """Where a sum's terms are not zero, and those terms. Most rows have no claim."""
        if self.is_summed:
            return _ALL, self.values[name]
        exposure = self.values["exposure"]
        where: slice | Integers = _ALL
        if name in CLAIM_SUMS:
            where, claims, exposure = self._with_claims
            terms = CLAIM_SUMS[name](claims, exposure)
        elif name == "unexposed_rows":
            where = self._unexposed
            terms = np.ones(len(where))
        elif name == "exposure_squared":
            terms = exposure * exposure
        elif name == "rows":
            terms = np.ones(len(self))
        elif name in self.values:
            terms = self.values[name]
        else:
            return np.empty(0, np.intp), np.empty(0)
        multiplicity = self.values.get("multiplicity")
        return where, terms if multiplicity is None else terms * multiplicity[where]

    @cached_property
    def _with_claims(self) -> tuple[Integers, Floats, Floats]:
        counts = self.values["claim_count"]
        where = np.flatnonzero(counts > 0)
        return where, counts[where].astype(float), self.values["exposure"][where]

    @cached_property
    def _unexposed(self) -> Integers:
        return np.flatnonzero(self.values["exposure"] == 0)


class Blocks(Protocol):
    """All the blocks of a portfolio, wherever they are."""

    def sum(self, of_block: Callable[[Block], T]) -> T:
        """One pass: the results for all blocks, added by `add`."""
        ...


def add(left: Any, right: Any) -> Any:
    """Adds the results of two blocks, through lists and dictionaries."""
    if isinstance(left, list):
        return [add(*pair) for pair in zip(left, right, strict=True)]
    if isinstance(left, dict):
        return {**left, **right, **{k: add(left[k], right[k]) for k in left if k in right}}
    return None if left is None else left + right


def code_type(levels: int) -> np.dtype[Any]:
    return np.min_scalar_type(max(levels - 1, 0))


def translate(codes: Integers, tables: Sequence[Integers]) -> list[Integers]:
    """`table[codes]` for each table. `take` widens the codes first, so do that once, in cache."""
    results = [np.empty(len(codes), table.dtype) for table in tables]
    for start in range(0, len(codes), CHUNK_ROWS // 2):
        rows = slice(start, start + CHUNK_ROWS // 2)
        index = codes[rows].astype(np.intp)
        for table, result in zip(tables, results, strict=True):
            table.take(index, out=result[rows], mode="clip")
    return results


def joint_code(
    codes: Sequence[Integers], sizes: Sequence[int], dtype: DTypeLike = np.intp
) -> Integers:
    """Numbers the combinations of levels, the last factor varying fastest."""
    combinations = 1
    joint = codes[0]
    for position, (code, size) in enumerate(zip(codes, sizes, strict=True)):
        combinations *= size
        if position:  # in the narrowest type, which is the fastest
            narrowest = code_type(combinations + 1) if combinations < 2**32 else np.int64
            joint = np.multiply(joint, size, dtype=narrowest, casting="unsafe")
            np.add(joint, code, out=joint, casting="unsafe")
    return joint.astype(dtype, copy=False)
