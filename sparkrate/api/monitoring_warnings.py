"""What the reader of a monitoring run should know before acting on its flags."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sparkrate.api.monitoring_inputs import fitted_where
from sparkrate.errors import counted
from sparkrate.monitoring.names import ALL, AMOUNT, COUNT, PERIOD
from sparkrate.monitoring.tally import Tally
from sparkrate.portfolio.data_warnings import NOTABLE_REJECTS, rounded_id_warnings
from sparkrate.portfolio.inputs import Inputs, PolicyScan
from sparkrate.portfolio.reconciliation import NO_AMOUNT, Reconciliation
from sparkrate.store.runs import StoredRun
from sparkrate.tariff.scorer import unseen_reason

Records = Sequence[Mapping[str, Any]]


def monitoring_warnings(
    inputs: Inputs,
    tally: Tally,
    fit: StoredRun,
    scan: PolicyScan[Any],
    reconciliation: Reconciliation,
    sums: Mapping[str, Any],
    rows: Records,
) -> list[str]:
    consequence = "Claims may be set against the wrong policies."
    warnings = [
        *_sources(inputs, fit),
        *(warning for reader in inputs.readers for warning in reader.warnings),
        *rounded_id_warnings(scan.rounded_ids, inputs.spec.rejects, consequence),
        *_claims_left_out(inputs, tally, reconciliation),
        *_unseen_levels(tally, reconciliation, sums),
        *_measures_left_out(tally),
        *_immature_period(tally, rows),
    ]
    if lacking := sums["lacks_premium"]:
        warnings.append(f"The loss ratios leave out {counted(lacking, 'row')} without a premium.")
    if left_out := sums.get("against", {}).get("left_out"):
        warnings.append(
            f"The comparison leaves out {counted(left_out, 'row')} that the other cannot rate."
        )
    return list(map(str, warnings))  # none of them bears on a price


def _sources(inputs: Inputs, fit: StoredRun) -> Iterator[str]:
    versions = dict(fit.record["input_versions"] or {})
    are_fitted = [
        bool(own.version) and versions.get(own.label) == own.version for own in inputs.sources
    ]
    if all(are_fitted) and fitted_where(fit) == inputs.spec.policies.where:
        yield (
            "These are the rows that the tariff was fitted on, so they are no test of it. Give "
            "later ones with --policies, or choose them with monitoring.where."
        )
    elif inputs.reader.replaces_source and not inputs.readers[-1].replaces_source:
        yield "The claims are the spec's own. For other claims, give --claims."


def _claims_left_out(inputs: Inputs, tally: Tally, account: Reconciliation) -> Iterator[str]:
    # A rejected row takes its expected claims with it, and a claim alone does not.
    alone = {reason: own.claims for reason, own in account.unwanted.items() if not own.rows}
    if sum(alone.values()) > NOTABLE_REJECTS * account.used.claims:
        yield (
            f"{counted(sum(alone.values()), 'claim')} beside the {account.used.claims:,.0f} used "
            f'are rejected, mostly as "{max(alone, key=alone.__getitem__)}". If they belong to '
            "these policies, the actual figures are too low. Correct them, or set claims.where."
        )
    lacking = account.remarks.get(NO_AMOUNT)
    if lacking and AMOUNT in tally.measures and inputs.spec.rejects.missing_amounts is None:
        yield (
            f"No amount is known for {counted(lacking.claims, 'claim')}, so the actual cost may be "
            "too low. Set rejects.missing_amounts to modelled for their expected size, or to nil."
        )


def _unseen_levels(tally: Tally, account: Reconciliation, sums: Mapping[str, Any]) -> Iterator[str]:
    tariff = tally.own.tariff
    for name, split in tally.factors.items():
        if rejected := account.reasons.get(unseen_reason(name)):
            yield (
                f"{counted(rejected.rows, 'row')} with an {unseen_reason(name)}: rejected, with "
                "their claims. To monitor them too, set scoring.unseen_levels to base."
            )
        elif (exposure := sums["splits"][name]["exposure"][-1]) and name not in tariff.held:
            outcome = "an effect of 1" if name in tariff.random_factors else "the base level"
            if (others := split.factor.others) is not None:
                outcome = f'the group "{split.factor.levels[others]}"'
            yield (
                f"{exposure:,.1f} years with an {unseen_reason(name)}: rated at {outcome}, and "
                f'shown as the level "{split.names[-1]}".'
            )


def _measures_left_out(tally: Tally) -> Iterator[str]:
    if tally.own.has_quantile:
        yield "The tariff's cost is a quantile and no expected cost, so only counts are monitored."
    elif list(tally.measures) != tally.own.measures:
        yield "The spec names no column of amounts, so only counts are monitored."
    if tally.premium is not None and AMOUNT not in tally.measures:
        yield f'No cost is monitored, so column "{tally.premium.name}" gives no loss ratios.'


def _immature_period(tally: Tally, rows: Records) -> Iterator[str]:
    if tally.development is not None:
        return
    for measure in [own for own in (COUNT, AMOUNT) if own in tally.measures]:
        own = [r for r in rows if r["measure"] == measure and r["factor"] == PERIOD]
        *earlier, last = own or [r for r in rows if (r["measure"], r["factor"]) == (measure, ALL)]
        ratio = last["actual_to_expected"]
        if last["actual"] < last["lower"] and all(ratio < r["actual_to_expected"] for r in earlier):
            subject = f"The last period, {last['level']}," if own else "The portfolio"
            less = "fewer claims" if measure == COUNT else "less cost"
            yield (
                f"{subject} has {1 - ratio:.0%} {less} than expected. If its claims are still to "
                "be reported or settled, give their factors in premium.development."
            )
            return
