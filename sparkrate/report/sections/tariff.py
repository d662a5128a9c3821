"""The section on the tariff that is charged, from the tables that the export writes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkrate.markup import Grid, shortened
from sparkrate.models.search.resolving import OTHER_VALUES
from sparkrate.report.figures import figure, zone_labels
from sparkrate.report.rate_tables import RateTable, make_legible, rate_table
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Folded, Heading, picture, under
from sparkrate.report.shaded import Cell, Shaded, Tiles, in_halves, largest, relativity, two_way
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Floats
from sparkrate.tariff.export.tables import RatingTables

MOST_RATES = 100_000
MOST_TABLES = 80
MOST_LEVELS = 60
_SAMPLE = 12  # the rows of each extract from a table that has more levels than that
_MOST_PRODUCTS = 9  # side by side
_MODELLED = "modelled"
_MAP = (
    "The model's relativity for each place, on top of all other factors. Only places with policies "
    "nearby are coloured, though the tariff also rates the others."
)
_CHARGED = re.compile("^(gross_premium|smoothed_rate)")  # the export's names, before any cover


@dataclass(frozen=True)
class _Columns:
    """The part that each of the tariff's products plays."""

    charged: list[str]  # those that were made of the models' own; none if these are charged as such
    modelled: list[str]  # those whose product is the modelled premium, if the tariff is smoothed
    sums: set[str]  # those whose entries are added

    @staticmethod
    def of(tables: RatingTables, report_data: ReportData) -> _Columns:
        tariff, products = report_data.fit.tariff, tables.recipe.products
        names = [rate.name for rate in products]
        charged = [name for name in names if _CHARGED.match(name)]
        costing = (
            ["burning_cost"] if tariff.models_of("burning_cost") else ["frequency", "severity"]
        )
        is_smoothed = tariff.pricing is not None and tariff.pricing.smoothed is not None
        is_product = set(costing) <= set(names) and not any(tariff.deductible_by_type.values())
        sums = {rate.name for rate in products if rate.is_sum}
        return _Columns(charged, costing if is_smoothed and is_product else [], sums)

    def title(self, name: str) -> str:
        return _CHARGED.sub("charged", name).replace("_", " ")

    def shown(self, table: RateTable) -> dict[str, Floats]:
        """The charged entries, then the modelled ones, then each model's own."""
        entries = table.entries
        shown = {name: entries[name] for name in self.charged if name in entries}
        if parts := [entries[name] for name in self.modelled if name in entries]:
            shown[_MODELLED] = np.prod(parts, axis=0)
        is_repeat = len(self.modelled) == 1
        return shown | {
            n: own for n, own in entries.items() if not (is_repeat and n in self.modelled)
        }

    def cell(self, name: str, value: float) -> Cell:
        is_charged = name in self.charged or not self.charged
        return relativity(value, is_shaded=is_charged, is_sum=name in self.sums, decimals=4)


def tariff(report_data: ReportData) -> Iterator[Element]:
    charged = report_data.fit.tariff
    terms = (own for model in charged.linear_models for own in model.terms.values())
    if sum(term.size for own in terms for term, _ in own.values()) > MOST_RATES:
        yield "The tariff is too large to show here. The command sparkrate export writes all of it."
        return
    tables = RatingTables(charged)
    columns = _Columns.of(tables, report_data)
    rates = [rate_table(tables, table) for table in tables.relativities[:MOST_TABLES]]
    notes = make_legible(rates, columns.sums)
    yield " ".join([*_introduction(report_data, tables, columns), *notes])
    yield _base_rates(tables, columns)
    single = [own for own in rates if len(own.factors) == 1]
    maps = [own for own in single if _is_smooth_map(report_data, own)]
    one_way = [own for own in single if not (own.is_flat or _is_smooth_map(report_data, own))]
    yield from under(Heading("Relativities"), list(_one_way_tables(report_data, one_way, columns)))
    if flat := [own.title for own in single if own.is_flat]:
        yield f"These have a relativity of 1 throughout, and so no table: {', '.join(flat)}."
    yield from _groups(report_data, one_way + [own for own in single if own.is_flat], tables)
    sentences = [_map_sentence(report_data, table, columns) for table in maps]
    yield from under(Heading("Maps"), [*sentences, *_maps(report_data)])
    two_ways = [
        grid for own in rates if len(own.factors) > 1 for grid in _grids(report_data, own, columns)
    ]
    if two_ways:
        yield Heading("Combinations of factors")
        yield "Each table is an interaction. It applies on top of its factors' own relativities."
        yield Tiles(two_ways)
        yield from _groups(report_data, [own for own in rates if len(own.factors) > 1], tables)
    if (count := len(tables.relativities)) > MOST_TABLES:
        yield f"These are {MOST_TABLES} of {count:,} tables. The export has them all."
    yield from under(Heading("From the rates to the price"), list(_steps(tables)))


def _introduction(
    report_data: ReportData, tables: RatingTables, columns: _Columns
) -> Iterator[str]:
    pricing = report_data.fit.tariff.pricing
    yield "These are the tariff's rates, rounded for reading. The export has every digit."
    if tables.relativities:
        yield "A policy's rate is the base times its relativity in each table."
    else:
        yield "The tariff has no factors, so the base is every policy's rate."
    if pricing is None:
        yield "This tariff has no premium, so its rates are those of the models."
    elif pricing.smoothed:
        yield (
            "The charged relativities are those after smoothing, and after any were fixed by hand. "
            "The modelled ones stand beside them."
        )
    elif columns.charged:
        yield "Nothing was smoothed afterwards, so what is charged is what was modelled."
    else:
        yield (
            "The models' own relativities are charged. Each model has a base and a column, and "
            "the steps at the end of this section join them into the premium."
        )
    if columns.sums:
        names = " and ".join(map(columns.title, sorted(columns.sums)))
        yield f"The entries of {names} are added to the base, and not multiplied."


def _base_rates(tables: RatingTables, columns: _Columns) -> Grid:
    rows = [
        (columns.title(rate.name), _amount(rate.base), _rounded(rate.meaning))
        for rate in tables.recipe.products
    ]
    chosen = 0 if len(columns.charged) == 1 and rows[0][0] == "charged" else None
    return Grid("", {"rate": "", "base": "s", "meaning": ""}, rows, chosen, most=100)


def _one_way_tables(
    report_data: ReportData, rates: list[RateTable], columns: _Columns
) -> Iterator[Element]:
    if not rates:
        return
    factors = [table.factors[0] for table in rates]
    key = ["Orange is above 1 and blue is below."]
    if any(own.cuts and own.values is None for own in factors):
        key.append("A band such as [25, 35) includes 25 and stops short of 35.")
    if any(own.values is not None for own in factors):
        key.append("A factor without bands is a curve, which is shown at round values.")
    if any(OTHER_VALUES in own.levels for own in factors):
        key.append(f'"{OTHER_VALUES}" is for any value that the fit did not see.')
    yield " ".join(key)
    by_table = [list(_one_way(report_data, table, columns)) for table in rates]
    # Single tables pair up best with those of their own length. The others have a row each.
    single = [own[0] for own in by_table if len(own) == 1 and not own[0].is_wide]
    if single:
        yield Tiles(sorted(single, key=lambda own: -len(own.rows)))
    yield from (Tiles(own) for own in by_table if len(own) > 1 or own[0].is_wide)


def _one_way(report_data: ReportData, table: RateTable, columns: _Columns) -> Iterator[Shaded]:
    (factor,), (labels,), shown = table.factors, table.labels, columns.shown(table)
    shares = report_data.shares(factor.name) if factor.values is None else None
    if factor.name in report_data.surfaces:
        labels = zone_labels(factor)

    def listing(caption: str, places: list[int], names: list[str]) -> Shaded:
        titles = ["level" if shares is not None else "value"]
        rows = [(labels[n], [columns.cell(own, shown[own][n]) for own in names]) for n in places]
        if shares is not None:
            titles.append("exposure")
            for place, (_, cells) in zip(places, rows, strict=True):
                cells.insert(0, Cell(_share(shares[place])))
        return Shaded(caption, [*titles, *map(columns.title, names)], rows)

    title, names = shortened(factor.name, 60), list(shown)
    if factor.made_of:
        title = f"{shortened(factor.made_of, 30)} ({title} in the export)"
    for start in range(0, len(names), _MOST_PRODUCTS):
        own = names[start : start + _MOST_PRODUCTS]
        if len(labels) <= MOST_LEVELS or shares is None:
            yield from in_halves(listing(title, list(range(len(labels))), own))
            continue
        order = np.argsort(-shown[own[0]], kind="stable").tolist()
        ends = order[: _SAMPLE // 2] + order[-_SAMPLE // 2 :]
        note = f"{title} has {len(labels):,} levels. The export lists them all."
        caption = f"{title}: the {_SAMPLE} largest levels"
        yield replace(listing(caption, largest(shares, _SAMPLE), own), note=note)
        yield listing(f"{title}: the highest and the lowest", ends, own)


def _is_smooth_map(report_data: ReportData, table: RateTable) -> bool:
    (factor,) = table.factors
    return factor.name in report_data.surfaces and factor.values is not None


def _map_sentence(report_data: ReportData, table: RateTable, columns: _Columns) -> str:
    """Its table would only list relativities against themselves."""
    entries, origin = next(iter(columns.shown(table).values())), report_data.origin(table.title)
    users = [own.model for own in report_data.selected if table.title in own.rates.factors]
    # The table also has the extremes of places where nobody lives.
    if users and len(squares := report_data.table("maps", model=users[0], factor=origin)):
        entries = squares["relativity"].to_numpy()
    models = " and ".join(
        columns.title(name) for name in table.entries if name not in columns.charged
    )
    return (
        f"For the {models}, {origin} is a smooth map. Each place has its own relativity, which "
        f"the model puts between {entries.min():.2f} and {entries.max():.2f}."
    )


def _maps(report_data: ReportData) -> Iterator[Element]:
    for component in report_data.selected:
        for name in component.rates.factors:
            if name in report_data.surfaces:
                own = {"factor": name, "model": component.model}
                yield from picture(report_data, "map", _MAP, wide=True, **own)


def _grids(report_data: ReportData, table: RateTable, columns: _Columns) -> Iterator[Shaded]:
    """A grid for what is charged, and for what was modelled unless that reads the same."""
    shown = columns.shown(table)
    if charged := {name: shown[name] for name in columns.charged if name in shown}:
        beside = {_MODELLED: shown[_MODELLED]} if _MODELLED in shown else shown
        shown = charged | {n: own for n, own in beside.items() if _differs(own, charged)}
    names = [report_data.origin(factor.name) for factor in table.factors]
    shares = [
        report_data.shares(factor.name) if factor.values is None else np.ones(len(labels))
        for factor, labels in zip(table.factors, table.labels, strict=True)
    ]
    for name, entries in shown.items():
        title = "charged as modelled" if charged and len(shown) == 1 else columns.title(name)
        cells = np.vectorize(partial(relativity, is_sum=name in columns.sums), [object])(entries)
        yield two_way(
            f"{shortened(' by '.join(names), 80)}: {title}", names, table.labels, shares, cells
        )


def _differs(entries: Floats, others: Mapping[str, Floats]) -> bool:
    return not any(np.allclose(entries, own, rtol=0, atol=5e-4) for own in others.values())


def _groups(
    report_data: ReportData, rates: list[RateTable], tables: RatingTables
) -> Iterator[Element]:
    """The groups in these tables whose names do not already list their values."""
    rows = [
        (
            " by ".join(report_data.origin(own.name) for own in table.factors),
            level,
            len(values),
            ", ".join(values),
        )
        for table in rates
        for factor in table.factors
        for level, values in tables.axes[factor.name].members().items()
        if set(values) != set(level.lower().split(", "))
    ]
    if rows:
        columns = {"table": "", "group": "", "values": ",d", "which": ""}
        yield Folded(
            "What each group holds", Grid("What each group holds", columns, rows, most=100)
        )


def _steps(tables: RatingTables) -> Iterator[Element]:
    rows = [
        (
            step.name,
            _rounded(step.formula) if step.formula else figure(step.value or 0.0, 6),
            _rounded(step.meaning),
        )
        for step in tables.recipe.steps
    ]
    if rows and all(own.formula and own.formula.isidentifier() for own in tables.recipe.steps):
        yield "Nothing is added to the rate or taken off it, so it is the premium for a year."
    elif rows:
        words = "To get the premium, work out these steps in order."
        if found := _CHARGED.match(tables.recipe.products[0].name):
            words += f" In their formulas, {found[0]} is the charged rate."
        yield words
        columns = {"step": "", "value or formula": "", "meaning": ""}
        yield Folded("The steps, as formulas", Grid("", columns, rows, most=100))
    for note in tables.recipe.notes:
        yield "The trend to the rating period is in the rates." if note.startswith(COHORT) else note


def _share(share: float) -> str:
    return f"{share:.1%}" if share >= 0.0005 else "<0.1%" if share else "none"


def _amount(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 10 else figure(value)


def _rounded(text: str) -> str:
    """The export gives figures to 15 digits, also within sentences and formulas."""
    return re.sub(
        r"\b\d+\.\d{7,}\b", lambda found: figure(float(found[0]), 6).replace(",", ""), text
    )
