"""A batch on its way through the steps: its values as they are read, and what is found."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.caching import cached_property
from sparkrate.errors import InputError
from sparkrate.portfolio.evaluation import DerivedColumn, Evaluator
from sparkrate.portfolio.findings import Findings, Unreadable
from sparkrate.portfolio.keys import Keys
from sparkrate.portfolio.parsing import Parsed, Parser
from sparkrate.portfolio.reconciliation import Figures, Reconciliation
from sparkrate.portfolio.rounded_ids import rounded_ids
from sparkrate.sources.arrays import Flags, as_text, text_longer_than
from sparkrate.sources.batch import Batch
from sparkrate.sources.files import display
from sparkrate.sources.source import SourceColumn
from sparkrate.stats.block import Floats, Integers

MOST_VALUE_BYTES = 2**16  # in a column that is used


@dataclass(frozen=True)
class Reasons:
    """The rows for which some rule holds, and for each the first rule that does."""

    rows: Integers
    rule: Integers
    names: list[str]

    @staticmethod
    def of(rules: Mapping[str, Flags], among: Flags | None = None) -> Reasons:
        broken = {name: holds for name, holds in rules.items() if holds.any()}
        if not broken:
            return Reasons(np.empty(0, np.intp), np.empty(0, np.intp), [])
        holds = np.logical_or.reduce(list(broken.values()))
        rows = np.flatnonzero(holds if among is None else holds & among)
        return Reasons(rows, np.argmax([own[rows] for own in broken.values()], 0), list(broken))

    def __len__(self) -> int:
        return len(self.rows)

    def texts(self) -> pa.Array:
        return pa.array(self.names, pa.string()).take(self.rule)

    def by_name(self) -> dict[str, Integers]:
        rows = {name: self.rows[self.rule == number] for number, name in enumerate(self.names)}
        return {name: own for name, own in rows.items() if len(own)}


@dataclass(frozen=True)
class Rejected:
    """Rows with their reasons, and with what each takes away."""

    batch: Batch
    reasons: pa.Array
    figures: Figures


@dataclass
class Rows:
    """Each column is parsed when a step first asks for it, and at most once."""

    batch: Batch
    parser: Parser
    findings: Findings = field(default_factory=Findings)
    rejected: list[Rejected] = field(default_factory=list)
    unreadable: Flags | None = None  # in any column that was asked for so far
    _derived: dict[SourceColumn, pa.Array] = field(default_factory=dict)
    _parsed: dict[tuple[SourceColumn, str], Floats] = field(default_factory=dict)
    _keys: dict[tuple[SourceColumn, ...], Keys] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.findings.stretches |= self.batch.stretches

    def __len__(self) -> int:
        return len(self.batch)

    def only(self, rows: Integers) -> Rows:
        """Some of the rows. What is found among them is found here."""
        return Rows(self.batch.take(rows), self.parser, self.findings, self.rejected)

    def aside(self, rows: Integers) -> Rows:
        """Some rows that are only counted, so that no value of theirs can stop the run."""
        return Rows(self.batch.take(rows), self.parser)

    def stored(self, column: SourceColumn) -> pa.Array:
        if not isinstance(column, DerivedColumn):
            self._refuse_long_text(column, values := self.batch.columns[column.position])
            return values
        if column not in self._derived:
            self._derived[column], unreadable = self._evaluator.array(column)
            self._refuse_long_text(column, self._derived[column])
            for (origin, noun), flags in unreadable.items():
                self._note_unreadable(origin, noun, flags)
                if not flags.all():
                    self.findings.readable |= {(origin.position, origin.name, noun)}
        return self._derived[column]

    def _refuse_long_text(self, column: SourceColumn, values: pa.Array) -> None:
        if (start := text_longer_than(values, MOST_VALUE_BYTES)) is None:
            return
        files = {display(own.file) for own in self.batch.stretches.values() if own.file}
        raise InputError(
            f'{" or ".join(sorted(files)[:3]) or "The source"}: column "{column.name}" has a value '
            f'of over {MOST_VALUE_BYTES // 2**10} KB, the limit, which starts "'
            f'{start.decode(errors="ignore")}". Shorten it, or look for a quote that is not closed.'
        )

    def numbers(self, column: SourceColumn) -> Floats:
        return self._read(column, "numbers", Parser.numbers)

    def days(self, column: SourceColumn) -> Floats:
        return self._read(column, "dates", Parser.days)

    def years(self, column: SourceColumn) -> Floats:
        return self._read(column, "years", Parser.years)

    def levels(self, column: SourceColumn) -> tuple[list[str], Integers]:
        found = self.parser.levels(self.stored(column))
        assert found is not None
        return found

    def keys(self, columns: Sequence[SourceColumn]) -> Keys:
        if (own := tuple(columns)) not in self._keys:
            self._keys[own] = Keys([self._parser_of(c).keys(self.stored(c)) for c in columns])
        return self._keys[own]

    def lacks_an_argument(self, column: DerivedColumn) -> Flags:
        return self._evaluator.lacks_an_argument(column)

    def check_ids(
        self, section: str, columns: Sequence[SourceColumn], among: Flags | None = None
    ) -> None:
        """Notes the ids that have lost digits, in those of the columns that were read."""
        for column in columns:
            is_read = column.position in self.batch.columns or column in self._derived
            if is_read and (found := rounded_ids(self.stored(column), among)):
                self.findings.rounded_ids[section, column.name] = found

    def count(self, **accounts: object) -> None:
        """Adds to the reconciliation."""
        self.findings.reconciliation += Reconciliation(**accounts)  # type: ignore[arg-type]

    def reject(self, reasons: Reasons, figures: Figures) -> None:
        """`figures` are those of all the batch's rows."""
        if not len(reasons):
            return
        by_name = reasons.by_name().items()
        self.count(reasons={name: figures.take(rows).totals() for name, rows in by_name})
        batch = self.batch.take(reasons.rows, whole=True)
        self.rejected.append(Rejected(batch, reasons.texts(), figures.take(reasons.rows)))

    def remark(self, remarks: Reasons, figures: Figures) -> None:
        by_name = remarks.by_name().items()
        self.count(remarks={name: figures.take(rows).totals() for name, rows in by_name})

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.batch, self.parser)

    def _parser_of(self, column: SourceColumn) -> Parser:
        return self.parser.of_derived if isinstance(column, DerivedColumn) else self.parser

    def _read(
        self, column: SourceColumn, noun: str, parse: Callable[[Parser, pa.Array], Parsed]
    ) -> Floats:
        if (column, noun) not in self._parsed:
            values, flags = parse(self._parser_of(column), self.stored(column))
            self._parsed[column, noun] = values
            # The first value usually settles this, without a look at the others.
            if not np.isnan(values[:1]).all() or not np.isnan(values).all():
                self.findings.readable |= {(column.position, column.name, noun)}
            if flags is not None:
                self._note_unreadable(column, noun, flags)
        return self._parsed[column, noun]

    def _note_unreadable(self, column: SourceColumn, noun: str, flags: Flags) -> None:
        self.unreadable = flags if self.unreadable is None else self.unreadable | flags
        row = int(flags.argmax())
        stretch = self.batch.stretches[int(self.batch.stretch[row])]
        texts = as_text(pc.filter(self.stored(column), flags))
        text, line = texts[0].as_py()[:200], int(self.batch.line[row])
        found = Unreadable(len(texts), stretch.order, line, text, len(texts.unique()) > 1)
        self.findings.unreadable[column.position, column.name, noun] = found
