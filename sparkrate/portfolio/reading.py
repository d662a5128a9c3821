"""From the inputs to a Portfolio, or to the reason why they can give none."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from sparkrate.compute.dataset import Dataset, Workspace
from sparkrate.compute.machine import GIB
from sparkrate.compute.placement import driver_bytes
from sparkrate.errors import InputError, counted, listed
from sparkrate.portfolio import covers
from sparkrate.portfolio.cohorts import by_accident_year, by_underwriting_year
from sparkrate.portfolio.data_warnings import (
    data_warnings,
    effect_of_rounded_ids,
    rounded_id_warnings,
)
from sparkrate.portfolio.encoder import MOST_LEVELS, Encoding, encode
from sparkrate.portfolio.factors import Levels, find_code, with_base
from sparkrate.portfolio.fine_levels import code_finely
from sparkrate.portfolio.inputs import POLICY, Inputs, PolicyScan
from sparkrate.portfolio.level_totals import LevelTotals
from sparkrate.portfolio.levels import MISSING, NUMBER, Factor
from sparkrate.portfolio.numeric import code_numbers
from sparkrate.portfolio.policies import LONGEST_PERIOD
from sparkrate.portfolio.portfolio import Experience, Portfolio, place
from sparkrate.portfolio.reconciliation import Reconciliation, Totals
from sparkrate.portfolio.scanned import Scanned
from sparkrate.portfolio.unmatched import (
    types_without_holders,
    unmatched_claim_types,
    unmatched_cover,
    unmatched_fixed_levels,
    unmatched_groups,
    unmatched_years,
)
from sparkrate.price_warnings import about_prices
from sparkrate.spec import factors as keys
from sparkrate.spec.premium import COHORT, LOWEST_DISCOUNT, cover_factor
from sparkrate.stats.block import FOLD, Block, number_key

MOST_FOLDS = 100
LONGEST_PROJECTION = 50  # years
_AS_PERCENT = ", or list the column under policies.percent if 40 stands for 40%."


def read_portfolio(inputs: Inputs, workspace: Workspace, *, rows_wanted: bool = False) -> Portfolio:
    """Unless `rows_wanted`, single rows are kept only if a model needs them."""
    spec, groups, warnings = inputs.spec, inputs.experience_groups(), []
    while True:
        encoding = Encoding.of(inputs, groups, rows_wanted=rows_wanted)
        consume = partial(encode, encoding=encoding)
        scan = inputs.scan(encoding.wanted, consume, workspace, places=encoding.needs_places)
        scanned = scan.results
        level_totals = scanned.reduce(operator.attrgetter("level_totals"), operator.add)
        if not level_totals.crowded:
            break
        for name in sorted(level_totals.crowded):
            _refuse_unless_random(inputs, name)
            groups.add(name)
            warnings.append(
                f"{name} has more than {MOST_LEVELS:,} levels, too many for a rating table. Its "
                "effects go into bonus_malus_factor. Take it out of factors to save a scan."
            )
    has_rows = level_totals.sums.get("rows")
    unheld = types_without_holders(spec, level_totals.tallies) if has_rows else ()
    reconciliation = _reconcile(inputs, scan, level_totals, unheld)
    warnings += about_prices(map(unmatched_cover, unheld))
    warnings += data_warnings(spec, reconciliation, scan.exposure_shape)
    consequence = effect_of_rounded_ids(spec, reconciliation)
    warnings += rounded_id_warnings(scan.rounded_ids, spec.rejects, consequence)

    folds = Levels.of(level_totals.tallies[FOLD], spec.policies.missing)
    if spec.validation and spec.validation.fold_column:
        _check_folds(inputs, spec.validation.fold_column, folds.labels)
    factors, experience, codes = {}, {}, {FOLD: folds.codes}
    for name in [name for name in encoding.levels if name in spec.factors]:
        given, tally = spec.factors[name], level_totals.tallies[name]
        own = Levels.of(tally, spec.policies.missing, given.cuts, given.named_groups, given.others)
        experience[name] = Experience(*tally.renumbered(own.codes, folds.codes)[1:])
        cuts, column = tuple(given.cuts) if given.cuts else None, inputs.column_of(name).name
        factors[name] = Factor(
            name,
            column,
            own.labels,
            0,
            cuts,
            own.members or None,
            ordered=name in spec.ordered_factors,
        )
        if given.others is not None:
            factors[name] = replace(factors[name], others=find_code(factors[name], given.others))
        codes[name] = own.codes
        warnings += [*own.remarks(name), *unmatched_groups(name, given.named_groups, tally)]
        is_text = not all(re.match(NUMBER, level) or level == MISSING for level in own.labels)
        if factors[name].ordered and is_text and not (given.bands or given.groups):
            warnings.append(
                f"{name}: its levels are taken in the order {listed(own.labels, 10)}. "
                "For another, list them in that order under groups."
            )
    for factor in map(covers.factor_of, spec.covers):
        tally, name = level_totals.tallies[factor.name], factor.name
        factors[name], codes[name] = factor, covers.CODES
        experience[name] = Experience(*tally.renumbered(covers.CODES, folds.codes)[1:])
    _, exposure, claims = level_totals.tallies[FOLD].renumbered(folds.codes, {"all": 0})

    blocks = cells = scanned.map(partial(Scanned.recode, codes=codes))
    numeric = _numeric_factors(inputs)
    _check_premium_columns(inputs, blocks)
    warnings += unmatched_claim_types(spec, blocks, unheld)
    is_searched = any(factor.is_automatic for factor in spec.factors.values())
    if not (numeric or is_searched):
        size = (level_totals.sums["rows"], level_totals.entries, level_totals.nbytes)
        combinations: float = prod(map(len, factors.values())) * len(folds.labels)
        if not (spec.frequency or spec.burning_cost):
            combinations = np.inf  # a severity makes cells of its claims alone
        blocks, cells = place(
            blocks, *size, combinations, spec.engine.mode, rows_needed=not encoding.into_cells
        )
    portfolio = Portfolio(
        factors=factors,
        group_keys={name: inputs.key_of(name) for name in groups},
        has_policy_keys=POLICY in encoding.keys,
        folds=folds.labels,
        by_fold=Experience(exposure.T, claims.T),
        experience=experience,
        sums=level_totals.sums,
        entries=level_totals.entries,
        blocks=blocks,
        cells=cells,
        reconciliation=reconciliation,
        rejects=scan.rejects,
        warnings=warnings,
        engine_mode=spec.engine.mode,
        covers={kind: cover_factor(kind) for kind in spec.covers},
        unheld_types=unheld,
    )
    coded: dict[str, Factor] = {}
    if numeric:
        if cohort := spec.premium.cohort:
            blocks = blocks.map(by_accident_year if cohort == "accident" else by_underwriting_year)
        blocks, coded = code_numbers(blocks, numeric, inputs.source.label)
        _check_rating_period(inputs, coded.get(COHORT))
        warnings += unmatched_years(spec, coded.get(COHORT))
    if is_searched:
        portfolio, blocks = _with_fine_levels(portfolio, blocks, inputs)
    if numeric or is_searched:
        portfolio = portfolio.with_blocks(blocks.transform(iter), **coded)
    bases = {name: factor.base for name, factor in spec.factors.items()} | {COHORT: None}
    portfolio.factors = {
        name: with_base(
            portfolio.factors[name],
            base,
            portfolio.experience[name].without(None)[0],
            spec.fixed_levels(name),
        )
        for name, base in bases.items()
        if name in portfolio.factors
    } | {name: factors[name] for name in portfolio.covers.values()}
    portfolio.warnings += unmatched_fixed_levels(spec, portfolio.factors | portfolio.fine)
    return portfolio


def _with_fine_levels(
    portfolio: Portfolio, blocks: Dataset[Block], inputs: Inputs
) -> tuple[Portfolio, Dataset[Block]]:
    """Sets the automatic factors aside for the search, which will make their rating levels."""
    given, source = inputs.spec.factors, inputs.source
    bands = {name: inputs.column_of(name).name for name, f in given.items() if f.has_auto_bands}
    places = {
        name: (source.column(own[0], "").name, source.column(own[1], "").name)
        for name, factor in given.items()
        if (own := factor.coordinates)
    }
    grouped = {name: portfolio.factors[name] for name, f in given.items() if f.has_auto_groups}
    blocks, banded, locations, warnings = code_finely(blocks, bands, places, grouped, source.label)
    return replace(
        portfolio,
        factors={name: own for name, own in portfolio.factors.items() if name not in grouped},
        fine=grouped | banded,
        locations=locations,
        warnings=portfolio.warnings + warnings,
    ), blocks


def _numeric_factors(inputs: Inputs) -> dict[str, tuple[str, keys.FactorSpec]]:
    factors, premium = inputs.spec.factors, inputs.spec.premium
    numeric = {n: (inputs.column_of(n).name, f) for n, f in factors.items() if f.is_numeric}
    if premium.cohort or premium.year:
        numeric[COHORT] = (premium.year or "", keys.FactorSpec(numeric="linear"))
    return numeric


def _check_rating_period(inputs: Inputs, cohort: Factor | None) -> None:
    period = inputs.spec.premium.rating_period
    if cohort is None or cohort.span is None or period is None:
        return
    first, last = cohort.span
    if abs(period.cohort - last) > LONGEST_PROJECTION or last - first > 2 * LONGEST_PERIOD:
        raise InputError(
            f"premium.rating_period is in {period.start.year}, and the policies' years run from "
            f"{first:g} to {last:g}. A trend reaches at most {LONGEST_PROJECTION} years. Give "
            "calendar years."
        )


def _check_premium_columns(inputs: Inputs, blocks: Dataset[Block]) -> None:
    premium, period = inputs.spec.premium, inputs.spec.policies.row_period
    wanted: dict[str, tuple[str, str, Callable[[dict[str, Any]], Any]]] = {
        **{
            key: (key, "an amount of 0 or more", partial(_is_amount, key=key))
            for key in premium.deductibles
        },
        "no_claims_discount": (
            "no_claims_discount",
            "a share below 1, such as 0.4 for 40%",
            lambda v: (v["no_claims_discount"] > LOWEST_DISCOUNT) & (v["no_claims_discount"] < 1),
        ),
        "year": (number_key(COHORT), "a year", lambda v: np.isfinite(v[number_key(COHORT)])),
    }
    names = {key: name for key, name in premium.columns.items() if key in wanted}
    if premium.cohort == "accident" and period:
        names["cohort"], longest = period.end or str(period.year), LONGEST_PERIOD * 366
        wanted["cohort"] = ("", "a start and an end", lambda v: v["end"] - v["start"] <= longest)
    elif premium.cohort and period:
        names["cohort"] = period.start or str(period.year)
        wanted["cohort"] = ("", "a start date", lambda v: np.isfinite(v["start"]))

    def failures(block: Block) -> dict[str, list]:
        found = {}
        for key in names:
            column, _, holds = wanted[key]
            if len(rows := np.flatnonzero(~holds(block.values))):
                found[key] = [len(rows), (block.values[column][rows[0]] if column else np.nan,)]
        return found

    lines = [
        f'{inputs.source.label}: column "{names[key]}" has {counted(rows, "row")} without '
        f"{wanted[key][1]}, which premium.{key} needs: one has "
        f"{'nothing' if np.isnan(examples[0]) else f'{examples[0]:g}'}. Correct them"
        + (_AS_PERCENT if key == "no_claims_discount" and 1 <= examples[0] < 100 else ".")
        for key, (rows, examples) in (blocks.sum(failures) if names else {}).items()
    ]
    if lines:
        raise InputError("\n".join(lines))


def _is_amount(values: dict[str, Any], key: str) -> Any:
    return np.isfinite(values[key]) & (values[key] >= 0)


def _reconcile(
    inputs: Inputs, scan: PolicyScan[Scanned], totals: LevelTotals, unheld: Sequence[str]
) -> Reconciliation:
    """The run's account of its rows, unless the data is unfit for a tariff."""
    label, mode = inputs.source.label, inputs.spec.engine.mode
    if not scan.reconciliation.read.rows:
        raise InputError(f"{label} has no rows.")
    if mode == "driver" and totals.nbytes > driver_bytes(mode):
        raise InputError(
            f"engine.mode is driver, but the portfolio takes {totals.nbytes / GIB:.1f} GB even "
            "when compressed, too much for this machine. Set it to auto or distributed."
        )
    if unheld and not totals.sums.get("claim_count"):
        raise InputError("\n".join(map(unmatched_cover, unheld)))
    # The claims of a cover that matches no row have a warning of their own. Only a limit that
    # the spec gives stops the run for them.
    limits = inputs.spec.rejects
    is_excused = unheld and "max_share" not in limits.model_fields_set
    scan.refuse_many_rejects(limits, excused=covers.NOT_HELD if is_excused else None)
    names = ("rows", "exposure", "claim_count", "claim_amount")
    used = Totals(*(totals.sums.get(name, 0.0) for name in names))
    reconciliation = scan.reconciliation + Reconciliation(used=used)
    if not reconciliation.used.claims:
        rows = counted(reconciliation.used.rows, "usable row")
        raise InputError(
            f"{label}: there are no claims in the {rows}, so no "
            "model can be fitted. Check policies.claim_count, or the claims section."
        )
    return reconciliation


def _refuse_unless_random(inputs: Inputs, name: str) -> None:
    spec = inputs.spec
    if name == FOLD:
        raise InputError(f"cross_validation.column: it may have at most {MOST_FOLDS} values.")
    if name in spec.terms or name not in spec.random_groups:
        raise InputError(
            f'{inputs.source.label}: column "{spec.column_of(name)}" has more than {MOST_LEVELS:,} '
            f"values, too many for factors.{name}. Give it bands, group its values, or take it "
            "out of factors and make it a random effect."
        )


def _check_folds(inputs: Inputs, column: str, folds: tuple[str, ...]) -> None:
    place = f'{inputs.source.label}: column "{column}", which gives the folds,'
    if MISSING in folds:
        raise InputError(f"{place} has missing values. Give every row a fold.")
    if not 2 <= len(folds) <= MOST_FOLDS:
        raise InputError(f"{place} has {counted(len(folds), 'value')}. Use 2 to {MOST_FOLDS}.")
