"""Binds a spec to its sources, and scans the policies with their exposure and claims."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import Dataset, LocalDataset, Workspace
from sparkrate.compute.large_table import LargeTable
from sparkrate.errors import InputError, counted
from sparkrate.portfolio.checks import Rater, RowChecks
from sparkrate.portfolio.claims import ClaimColumns, ClaimsLayout, ClaimTypeColumns
from sparkrate.portfolio.covers import Covers
from sparkrate.portfolio.exclusion import Where
from sparkrate.portfolio.exposure_units import ExposureShape
from sparkrate.portfolio.matching import ClaimsFile, Consumer, step_of, with_waiting_rows
from sparkrate.portfolio.policies import Exposure, PeriodColumns, id_columns
from sparkrate.portfolio.reconciliation import ALSO_EXCLUDED, Reconciliation
from sparkrate.portfolio.rejects import (
    REJECTS_SCHEMA,
    rejects_table,
    side_by_side,
    too_many_rejects,
)
from sparkrate.portfolio.rounded_ids import RoundedIds, described, may_be_rounded
from sparkrate.portfolio.scan import Reader, Scan
from sparkrate.portfolio.selection import Selection
from sparkrate.price_warnings import PriceWarning
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import Source, SourceColumn, wanted_of
from sparkrate.spec.model import Spec
from sparkrate.spec.sources import Input, Rejects
from sparkrate.spec.sql import parsed

T = TypeVar("T")

POLICY = "policy key"


@dataclass(frozen=True)
class PolicyScan(Generic[T]):
    """What a consumer made of the usable rows, and the account of all others."""

    results: Dataset[T]
    reconciliation: Reconciliation  # without `used`, which the results themselves are to show
    rejects: Callable[[], LargeTable]
    exposure_shape: ExposureShape
    rounded_ids: dict[tuple[str, str], RoundedIds]

    def refuse_many_rejects(
        self, limits: Rejects, place: str = "", excused: str | None = None
    ) -> None:
        """Rejects for the reason `excused` do not count towards `max_share`."""
        account, most, key = self.reconciliation, limits.max_share, "max_share"
        reasons = {name: own for name, own in account.reasons.items() if name != excused}
        excess = replace(account, reasons=reasons).excess_of_rejects(most)
        if not excess and limits.max_amount_share is not None:
            most, key = limits.max_amount_share, "max_amount_share"
            excess = account.excess_of_rejected_amount(most)
        if excess:
            causes = list(described(self.rounded_ids))
            raise too_many_rejects(account, self.rejects(), place + excess, most, key, causes)


class Inputs:
    def __init__(self, spec: Spec, policies: Any = None, claims: Any = None) -> None:
        self.spec = spec
        self.reader = Reader.open(spec.policies, "policies", policies, spec.engine.mode)
        self.source = self.reader.source
        _check_sql(self.reader, spec.policies)
        self._check_columns()
        self.covers = Covers.of(self.reader, spec)
        self.id_columns = id_columns(self.reader, spec.policies)
        self.exposure = Exposure.of(self.reader, spec.policies)
        if spec.claims is None and claims is not None:
            raise InputError("claims: add this section to the spec, to say how they are joined.")
        self.claims = self._claims_file(claims) if spec.claims else self._claim_columns()

    @cached_property
    def selection(self) -> Selection:
        return Selection.of(self.reader, self.spec)

    @property
    def readers(self) -> list[Reader]:
        if isinstance(self.claims, ClaimsFile):
            return [self.reader, self.claims.reader]
        return [self.reader]

    @property
    def sources(self) -> list[Source]:
        return [reader.source for reader in self.readers]

    @property
    def warnings(self) -> list[str]:
        spec = self.spec
        # The columns that only a score or a monitoring run reads.
        later = [spec.year_column or "year"] if spec.bonus_malus else []
        later += filter(None, [spec.monitoring.period, spec.monitoring.premium])
        for where in filter(None, [spec.scoring.where, spec.monitoring.where]):
            later += [column.value for column in parsed(where).columns()]
        unused = [
            f'{definition.key}: nothing in the spec uses "{definition.name}", so it has no effect. '
            "Name it under a key such as factors, or remove it."
            for reader in self.readers
            for definition in reader.scope.unused(later)
        ]
        return [*(warning for reader in self.readers for warning in reader.warnings), *unused]

    def scan(
        self,
        wanted: Wanted,
        consume: Consumer[T],
        workspace: Workspace,
        *,
        places: bool = False,
        rate: Rater | None = None,
    ) -> PolicyScan[T]:
        """`wanted` are the columns that the consumer reads.

        With `places`, each row without an id knows its place in the source. `rate` may reject
        further rows, and hands its result on to the consumer.
        """
        if places and not self.id_columns:
            self.reader.count(workspace)
        wanted |= self.exposure.wanted | self.selection.wanted
        placed_without = self.id_columns if places else ()
        ids = self._identifiers()
        wanted |= wanted_of(column for column in ids if may_be_rounded(column, self.source))
        checks_with = partial(
            RowChecks,
            self.exposure,
            choices=self.spec.rejects,
            placed_without=placed_without,
            selection=self.selection,
            ids=ids,
            rate=rate,
        )
        if isinstance(self.claims, ClaimsFile):
            matched = self.claims.scan(wanted, checks_with, consume, workspace)
            return self._finished(matched.policies, matched.checks, matched.claims)
        step = step_of(checks := checks_with(self.claims), consume)
        scan = self.reader.scan(wanted | self.claims.wanted, step, workspace)
        if not scan.findings.is_cut_short:
            scan = with_waiting_rows(scan, self.reader, step)
        return self._finished(scan, checks, None)

    def experience_groups(self) -> set[str]:
        """Random effects that are no rating factor: the policy, or a column not under factors."""
        groups = self.spec.random_groups
        return {g for g in groups if g not in self.spec.factors or self.key_of(g) == POLICY}

    def column_of(self, name: str) -> SourceColumn:
        key = f"factors.{name}" if name in self.spec.factors else "a random effect"
        return self.source.column(self.spec.column_of(name), key)

    def columns_of(self, group: str) -> list[SourceColumn]:
        """A group a:b has two."""
        names = [group] if self.source.find(group) else self.spec.factors_of(group)
        return list(map(self.column_of, names))

    def key_of(self, group: str) -> str:
        return POLICY if self.columns_of(group) == self.id_columns else f"{group} key"

    def _identifiers(self) -> list[SourceColumn]:
        columns = list(self.id_columns)
        if isinstance(self.claims, ClaimsFile):
            columns += self.claims.layout.policy_keys
        groups = self.spec.credibility.groups if self.spec.credibility else []
        for group in [*sorted(self.experience_groups()), *groups]:
            columns += self.columns_of(group)
        return list(dict.fromkeys(columns))

    def _finished(
        self, policies: Scan[T], checks: RowChecks | None, claims: Scan[Any] | None
    ) -> PolicyScan[T]:
        def rejects() -> LargeTable:
            tables = []
            if policies.findings.reconciliation.reasons:
                again = step_of(checks, partial(map, lambda _: None)) if checks else None
                tables.append(self.reader.rejects(policies, again))
            if claims is not None and claims.findings.reconciliation.reasons:
                tables.append(rejects_table(self.sources[1], claims.findings, claims.rejected))
            nothing = LocalDataset([REJECTS_SCHEMA.empty_table()], policies.outputs.workspace)
            return side_by_side(tables) if tables else LargeTable(REJECTS_SCHEMA, nothing)

        if not policies.findings.is_cut_short:
            self.selection.confirm(policies.findings.reconciliation, self.source.label)
        found = policies.findings if claims is None else policies.findings + claims.findings
        if shared := found.reconciliation.remarks.get(ALSO_EXCLUDED):
            warning = (
                f"{counted(shared.claims, 'claim')} could belong to a row that policies.where "
                "excludes, and went to the policy's row that it keeps. If that is wrong, the price "
                "is too high: add claims.date and policies.period, or claims.where."
            )
            self.reader.warn(PriceWarning(warning))
        return PolicyScan(
            policies.results, found.reconciliation, rejects, found.exposure_shape, found.rounded_ids
        )

    def _claim_columns(self) -> ClaimColumns | ClaimTypeColumns:
        options = self.spec.policies

        def columns(prefix: str, count: str | None, amount: str | None) -> list[Any]:
            return [
                self.reader.number_column(name, f"policies.{prefix}{key}") if name else None
                for key, name in (("count", count), ("amount", amount))
            ]

        if not options.claim_types:
            count, amount = columns("claim_", options.claim_count, options.claim_amount)
            return ClaimColumns(count, amount, row_is_claim=not self.spec.burning_cost)
        pairs = (
            columns(f"claim_types.{kind}.", own.count, own.amount)
            for kind, own in options.claim_types.items()
        )
        return ClaimTypeColumns(
            [ClaimColumns(n, paid, row_is_claim=False) for n, paid in pairs], self.covers
        )

    def _claims_file(self, given: Any) -> ClaimsFile:
        spec, options = self.spec, self.spec.claims
        assert options is not None
        # Claims are few, so they are read where the index is made if that can be.
        mode = "auto" if spec.engine.mode == "distributed" else spec.engine.mode
        reader = Reader.open(options, "claims", given, mode)
        _check_sql(reader, options)
        names = options.policy or spec.policies.id
        own_keys = [reader.source.column(name, "claims.policy") for name in names]
        policy_keys = self.id_columns  # unless the policies have columns of the same names
        if all(map(self.source.find, names)) or len(names) != len(policy_keys):
            policy_keys = [self.source.column(name, "claims.policy") for name in names]
        layout = ClaimsLayout(
            own_keys,
            policy_keys,
            reader.number_column(options.amount, "claims.amount") if options.amount else None,
            reader.date_column(options.date, "claims.date") if options.date else None,
            reader.source.column(options.type, "claims.type") if options.type else None,
            PeriodColumns.of(self.reader, spec.policies) if options.date else None,
            spec.claim_types,
            spec.rejects,
            Where.of(reader, options.where, "claims.where"),
            self.covers,
        )
        return ClaimsFile(reader, self.reader, layout)

    def _check_columns(self) -> None:
        """Reports all the columns that are absent, not only the first."""
        spec, options = self.spec, self.spec.policies
        wanted: list[tuple[str | None, str]] = [
            *((name, f"policies.{key}") for name, key, _ in options.columns),
            *spec.factor_columns,
            *(
                (column, f"{candidate.section}.{name}.random")
                for name, candidate in spec.declared
                for group in candidate.random
                if not self.source.find(group)
                for column in spec.factors_of(group)
                if column not in spec.factors
            ),
            *((name, f"premium.{key}") for key, name in spec.premium.columns.items()),
            (spec.premium.current, "premium.current"),
            *(
                (name, "credibility.groups")
                for name in (spec.credibility.groups if spec.credibility else [])
            ),
            *(
                (getattr(spec.validation, key, None), f"cross_validation.{key}")
                for key in ("column", "time")
            ),
        ]
        self.source.require([(name, key) for name, key in wanted if name is not None])


def _check_sql(reader: Reader, options: Input) -> None:
    if problems := reader.scope.problems({f"{reader.section}.where": options.where}):
        raise InputError("\n".join(problems))
