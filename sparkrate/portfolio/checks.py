"""Gives policy rows their exposure and claims, and rejects those that cannot be used."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparkrate.caching import cached_property
from sparkrate.portfolio.claims import (
    ClaimColumns,
    ClaimIndex,
    ClaimTypeColumns,
    RowClaims,
    amount_remarks,
    unwanted_claims,
)
from sparkrate.portfolio.covers import NOT_HELD
from sparkrate.portfolio.exposure_units import ExposureShape
from sparkrate.portfolio.policies import Exposure
from sparkrate.portfolio.reconciliation import FILLED_EXPOSURE, NO_EXPOSURE, Figures, row_rules
from sparkrate.portfolio.rows import Reasons, Rows
from sparkrate.portfolio.selection import EVERY_ROW, Selection
from sparkrate.sources.arrays import Flags
from sparkrate.sources.source import SourceColumn
from sparkrate.spec.sources import Rejects
from sparkrate.stats.block import Block, Floats, Integers, code_type

# From rows to further reasons to reject them, and to whatever it worked out on the way.
Rater = Callable[[Rows], tuple[dict[str, Flags], Any]]


@dataclass(frozen=True)
class CheckedRows:
    """A batch of policies. The arrays have an entry for every row, used or not."""

    rows: Rows
    exposure: Floats
    claims: RowClaims
    is_used: Flags
    rated: Any = None  # what `RowChecks.rate` made of the rows

    @cached_property
    def used(self) -> Integers | None:
        """None where all are."""
        return None if self.is_used.all() else np.flatnonzero(self.is_used)

    def block(self, codes: dict[str, Integers], values: dict[str, NDArray[Any]]) -> Block:
        """The used rows, with their exposure and claims beside these further columns."""
        own = {"exposure": self.exposure, "claim_count": self.claims.count}
        if self.claims.amount is not None:
            own["claim_amount"] = self.claims.amount
        block = Block(codes, own | values)
        block = block if self.used is None else block.take(self.used)
        counts = block.values["claim_count"]
        block.values["claim_count"] = counts.astype(code_type(int(counts.max(initial=0)) + 1))
        if (amount := block.values.get("claim_amount")) is not None:
            block.values["claim_amount"] = np.where(np.isfinite(amount), amount, 0.0)
        return Block(block.codes, block.values, self._single_claims())

    def _single_claims(self) -> dict[str, NDArray[Any]] | None:
        if (single := self.claims.single) is None or self.used is None:
            return single
        places = np.searchsorted(self.used, single["row"])
        is_used = np.append(self.used, -1)[places] == single["row"]
        return {name: own[is_used] for name, own in (single | {"row": places}).items()}


@dataclass(frozen=True)
class RowChecks:
    exposure: Exposure
    claims: ClaimColumns | ClaimTypeColumns | ClaimIndex
    choices: Rejects
    # The policy's id, if a row without one needs its place in the source, as for drawing its fold.
    placed_without: Sequence[SourceColumn] = ()
    selection: Selection = EVERY_ROW
    ids: Sequence[SourceColumn] = ()  # all that name a policy or a group of policies
    rate: Rater | None = None

    def __call__(self, rows: Rows) -> CheckedRows:
        rows = self.selected(rows)
        exposure, claims = self.exposure.years(rows), self.claims.of_rows(rows)
        rules = row_rules(exposure, claims.count)
        for own in claims.by_type:  # one type's -1 must not cancel another's claim
            rules = {why: rules[why] | on for why, on in row_rules(exposure, own.count).items()}
        further, rated = self.rate(rows) if self.rate else ({}, None)
        rules |= further
        is_used = np.ones(len(rows), bool)
        is_used[(reasons := Reasons.of(rules)).rows] = False
        figures = read = Figures(exposure, claims.count, claims.amount)
        if (waits := self._waiting(rows, claims, is_used)) is not None:
            read, reasons = figures.take(~waits), Reasons.of(rules, ~waits)
            is_used &= ~waits
        # The claims of a file are counted there, whether a row took them or not.
        is_own = not isinstance(self.claims, ClaimIndex)
        rows.count(read=(read if is_own else Figures(read.exposure)).totals())
        rows.reject(reasons, figures)
        if claims.by_type:  # a row may have several types, so these count as claims and not as rows
            by_type = [_without_uncovered(rows, own, is_used) for own in claims.by_type]
            by_type = [self._check_amounts(rows, None, own, is_used) for own in by_type]
            if any(new is not old for new, old in zip(by_type, claims.by_type, strict=True)):
                claims = RowClaims.of_types(by_type)
        elif is_own:
            claims = self._check_amounts(rows, exposure, claims, is_used)
        figures = Figures(exposure, claims.count, claims.amount)
        rows.remark(Reasons.of({NO_EXPOSURE: exposure == 0}, is_used), figures)
        if (is_filled := self.exposure.filled_in(rows)) is not None:
            rows.remark(Reasons.of({FILLED_EXPOSURE: is_filled}, is_used), figures)
        rows.findings.exposure_shape = ExposureShape.of(exposure, is_used, claims.count)
        rows.check_ids("policies", self.ids, None if waits is None else ~waits)
        return CheckedRows(rows, exposure, claims, is_used, rated)

    def selected(self, rows: Rows) -> Rows:
        """The rows that the spec does not leave out. The others are counted."""
        if not isinstance(self.claims, ClaimIndex):
            return self.selection.apply(rows, self._figures)
        note = partial(self.claims.note_excluded, rows.findings)
        return self.selection.apply(rows, self._figures, note)

    def _figures(self, rows: Rows) -> Figures:
        if isinstance(self.claims, ClaimIndex):
            return Figures(self.exposure.years(rows))
        claims = self.claims.of_rows(rows)
        return Figures(self.exposure.years(rows), claims.count, claims.amount)

    def _waiting(self, rows: Rows, claims: RowClaims, is_used: Flags) -> Flags | None:
        """Sets aside the rows that depend on others, until all have been seen."""
        waits = np.zeros(len(rows), bool) if claims.undecided is None else claims.undecided
        if self.placed_without and not rows.batch.is_counted:
            waits = waits | (rows.keys(self.placed_without).is_absent & is_used)
        if not waits.any():
            return None
        # Their undecided claims count for now, so a row that passes now will pass later.
        passes = is_used.copy()
        for part in claims.by_type or [claims]:
            for holds in unwanted_claims(self.choices, part.amount).values():
                passes &= ~(holds & (part.count > 0))
            if part.not_held is not None:
                passes &= ~part.not_held
        for own, may_be_rejected in ((waits & passes, False), (waits & ~passes, True)):
            if own.any():
                batch = rows.batch.take(np.flatnonzero(own), whole=may_be_rejected)
                rows.findings.waiting += (batch.to_keep(),)
        return waits

    def _check_amounts(
        self, rows: Rows, exposure: Floats | None, claims: RowClaims, is_used: Flags
    ) -> RowClaims:
        """A row whose nil or negative claims are rejected keeps its exposure."""
        if (amount := claims.amount) is None:
            return claims
        count = claims.count
        if len(
            unwanted := Reasons.of(unwanted_claims(self.choices, amount), is_used & (count > 0))
        ):
            rows.reject(unwanted, Figures(None, count, amount))
            count, amount = count.copy(), amount.copy()
            count[unwanted.rows] = amount[unwanted.rows] = 0
            claims = RowClaims(count, amount)
        figures, has_claim = Figures(exposure, count, amount), count > 0
        rows.remark(Reasons.of(amount_remarks(amount), is_used & has_claim), figures)
        stray = {"amount without a claim": ~has_claim & (np.abs(amount) > 0)}
        rows.remark(Reasons.of(stray, is_used), figures)
        return claims


def _without_uncovered(rows: Rows, claims: RowClaims, is_used: Flags) -> RowClaims:
    """Rejects one type's claims on the rows that do not hold it. Those keep their other types."""
    if claims.not_held is None or not (own := claims.not_held & is_used).any():
        return claims
    rows.reject(Reasons.of({NOT_HELD: own}), Figures(None, claims.count, claims.amount))
    amount = None if claims.amount is None else np.where(own, 0.0, claims.amount)
    return RowClaims(np.where(own, 0.0, claims.count), amount)
