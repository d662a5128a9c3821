"""The rating tables: one for each factor or interaction, with a column for each product."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from sparkrate.portfolio.derived import Definition, needs_of
from sparkrate.stats.block import Floats
from sparkrate.stats.surface import Surface
from sparkrate.stats.terms import Term
from sparkrate.tariff.export.axes import Axis
from sparkrate.tariff.export.deductibles import column_names
from sparkrate.tariff.export.products import Product
from sparkrate.tariff.export.recipe import Recipe
from sparkrate.tariff.export.surfaces import how_to_read
from sparkrate.tariff.scale import new_policy
from sparkrate.tariff.tariff import Tariff

_LONGEST_NAME = 26  # of Excel's 31, to leave room for a number
# The export's own names, and those that Excel or Windows keeps for itself.
_RESERVED = (
    *(
        "about",
        "base_rates",
        "steps",
        "calculator",
        "levels",
        "spellings",
        "groups",
        "risk_classes",
    ),
    *("bonus_malus", "history", "con", "prn", "aux", "nul"),
    *(f"{port}{number}" for port in ("com", "lpt") for number in range(10)),
)


@dataclass(frozen=True)
class Table:
    """One exported table, which becomes a sheet or a CSV file."""

    name: str  # fit for a sheet or a file
    about: str
    titles: list[str]
    rows: list[list[Any]]
    axes: Sequence[Axis] = ()  # for a table of relativities; the last one varies fastest
    columns: Mapping[str, int] = field(default_factory=dict)  # each product's first


class RatingTables:
    """All the tables that export a tariff: base rates, relativities, steps and notes."""

    def __init__(self, tariff: Tariff) -> None:
        scale = tariff.scale
        self.name, self.tariff, self._scale = tariff.name, tariff, scale
        self.holds_at_edge = tariff.out_of_range == "hold"
        on_scale = scale and tariff.pricing and tariff.pricing.experience == "scale"
        self.recipe = Recipe.of(tariff, new_policy(scale)[1] if scale and on_scale else 1.0)
        terms = [term for rate in self.recipe.products for term, _ in rate.terms]
        curves = [curve for term in terms for curve in term.curves]
        self.axes = {
            factor.name: Axis(factor, [curve for curve in curves if curve.factor == factor.name])
            for factor in tariff.factors
        }
        self.held_ranges = tariff.deductible_factors
        self._taken = {*_RESERVED, *self.recipe.look_ups}
        keys = dict.fromkeys(self._key(term) for term in terms)
        self.relativities = [self._relativities(key) for key in sorted(keys, key=len)]
        self.readings = [self._reading(key[0]) for key in keys if self._is_curve(key)]
        self.surfaces = {
            own.name: self._surface(own) for own in self._definitions if own.tree.op == "surface"
        }

    @property
    def derived(self) -> list[tuple[str, str]]:
        """The name and the SQL of each derived column that a price depends on."""
        return [(definition.name, definition.sql.strip()) for definition in self._definitions]

    @property
    def _definitions(self) -> list[Definition]:
        tariff = self.tariff
        return needs_of(tariff.derived, [*tariff.columns, *tariff.optional_columns])[0]

    def all(self) -> list[Table]:
        tables = [self.base_rates(), self.steps(), *self.relativities, *self.readings]
        tables += self.surfaces.values()
        tables = [table for table in (*tables, *self.look_ups(), *self._further()) if table.rows]
        notes = [["tariff", self.name], *(["note", note] for note in self._notes())]
        listed = [[table.name, table.about] for table in tables]
        return [Table("about", "", ["item", "description"], notes + listed), *tables]

    def base_rates(self) -> Table:
        rows = [
            [rate.name, rate.base, "add" if rate.is_sum else "multiply", rate.meaning]
            for rate in self.recipe.products
        ]
        about = "Start here. Multiply each base by the policy's entry in every column of that name."
        if any(rate.is_sum for rate in self.recipe.products):
            about += " Where it says add, add them, and leave out the EXP of a numeric factor."
        return Table("base_rates", about, ["name", "base", "operation", "meaning"], rows)

    def steps(self) -> Table:
        rows = [[step.name, step.value, step.formula, step.meaning] for step in self.recipe.steps]
        about = "Then work down these. Round nothing but what a formula rounds."
        return Table("steps", about, ["name", "value", "formula", "meaning"], rows)

    def look_ups(self) -> list[Table]:
        """The tables whose whole columns the steps refer to, by their titles."""
        about = (
            "Claims from the ground up, over the modelled size if the steps divide by one. For "
            "each size: the share of claims above it, and that share times their mean."
        )
        return [
            Table(
                name, about, column_names(name), np.array([s.starts, s.claims, s.costs]).T.tolist()
            )
            for name, s in self.recipe.look_ups.items()
        ]

    def _notes(self) -> Iterator[str]:
        yield from self.recipe.notes
        for name, axis in self.axes.items():
            if axis.factor.column != name:
                yield f"{name} is read from the column {axis.factor.column}."
        for name, sql in self.derived:
            if name in self.surfaces:
                yield f"{name} is worked out from the table {self.surfaces[name].name}."
            else:
                yield f"{name} is worked out from the policy's columns, in SQL: {sql}"
        if any(axis.is_banded or axis.knots for axis in self.axes.values()):
            yield 'A band includes its "from", and stops short of its "below".'
        for name, axis in self.axes.items():
            if self.holds_at_edge and (span := axis.factor.span):
                yield f"{name} counts as at least {span[0]:.10g} and at most {span[1]:.10g}."
        random = self.tariff.random_factors
        for name in sorted(random):
            yield f"{name} is a random effect: a level that is not listed has a relativity of 1."
        for name, axis in self.axes.items():
            if (others := axis.factor.others) is not None:
                group = axis.factor.levels[others]
                yield f'A value of {name} that is not listed is rated as "{group}".'
        if self.axes.keys() - self.tariff.takes_unseen:
            unless = ", unless a note above gives it one" if self.tariff.takes_unseen else ""
            yield f"A level that is not listed has no price{unless}."

    def _key(self, term: Term) -> tuple[str, ...]:
        return tuple(name for name in self.axes if name in term.factors)

    def _is_curve(self, key: Sequence[str]) -> bool:
        return len(key) == 1 and self.axes[key[0]].is_numeric

    def _terms(self, key: Sequence[str]) -> Iterator[tuple[Product, list[tuple[Term, Floats]]]]:
        for rate in self.recipe.products:
            if own := [pair for pair in rate.terms if self._key(pair[0]) == tuple(key)]:
                yield rate, own

    def _relativities(self, key: Sequence[str]) -> Table:
        axes = [self.axes[name] for name in key]
        numeric = [axis for axis in axes if axis.is_numeric]
        titles, columns, blocks = [title for axis in axes for title in axis.titles], {}, []
        labels = ["c" + "".join(map(str, powers)) for powers in powers_of(axes)]
        for rate, terms in self._terms(key):
            columns[rate.name] = len(titles)
            titles += [f"{rate.name} {label}" for label in labels] if numeric else [rate.name]
            logs = np.sum([self._spread(*pair, key) for pair in terms], axis=0)
            blocks.append(logs if numeric or rate.is_sum else _tidy(np.exp(logs)))
        rows = [
            [cell for axis, row in zip(axes, own, strict=True) for cell in axis.cells(row)] + values
            for own, values in zip(
                product(*(axis.rows for axis in axes)), np.hstack(blocks).tolist(), strict=True
            )
        ]
        about = f"Relativities by {' and '.join(key)}{_polynomial(numeric)}."
        return Table(self._safe(" x ".join(key)), about, titles, rows, axes, columns)

    def _spread(self, term: Term, coefficients: Floats, key: Sequence[str]) -> Floats:
        """A term's coefficients as polynomials, of shape (rows of the table, powers)."""
        table = coefficients.reshape(term.shape)
        for curve in term.curves:  # its axis is replaced by two at the end: row and power
            pieces = self.axes[curve.factor].polynomials(curve)
            table = np.tensordot(table, pieces, (len(term.levels), 2))
        labels = [(name, "row") for name in term.levels]
        labels += [(curve.factor, kind) for curve in term.curves for kind in ("row", "power")]
        wanted = [(name, kind) for kind in ("row", "power") for name in key]
        table = table.transpose([labels.index(label) for label in wanted if label in labels])
        return table.reshape(-1, len(powers_of([self.axes[name] for name in key])))

    def _reading(self, name: str) -> Table:
        values = np.array([x for x in self.axes[name].factor.values or () if x is not None], float)
        titles, columns = [name], [values]
        for rate, terms in self._terms([name]):
            logs = np.sum([own @ term.curves[0].columns(values) for term, own in terms], axis=0)
            titles.append(rate.name)
            columns.append(logs if rate.is_sum else _tidy(np.exp(logs)))
        about = f"The relativities of {name}, worked out at some values. It is no further factor."
        return Table(self._safe(f"{name[:19]} values"), about, titles, np.array(columns).T.tolist())

    def _surface(self, definition: Definition) -> Table:
        surface = Surface.from_json(definition.tree.value)
        columns = [column.value for column in definition.tree.args]
        titles = ["row", *(f"column {n}" for n in range(surface.coefficients.shape[1]))]
        rows = [[n, *row] for n, row in enumerate(surface.coefficients.tolist())]
        about = how_to_read(definition.name, columns, surface)
        return Table(self._safe(definition.name), about, titles, rows)

    def _further(self) -> Iterator[Table]:
        rows: list[list[Any]] = [
            [name, value, level]
            for name, axis in self.axes.items()
            for level, values in axis.members().items()
            for value in values
        ]
        about = "The level that each grouped value takes. Case does not count."
        yield Table("groups", about, ["factor", "value", "level"], rows)
        if (cuts := self.tariff.class_cuts) is not None:
            edges = [None, *reversed(cuts), None]
            rows = [[n, edges[n], edges[n - 1]] for n in range(1, len(edges))]
            titles = ["risk_class", "frequency from", "frequency below"]
            yield Table("risk_classes", "Classes by frequency. They change no price.", titles, rows)
        if self._scale and self._scale.get("scales"):
            scale = self._scale["scales"][0]
            counts = [*map(str, range(len(scale["transitions"][0])))]
            counts[-1] += " or more"
            titles = ["level", "relativity", *(f"level after claims: {n}" for n in counts)]
            rows = [[n, x, *scale["transitions"][n]] for n, x in enumerate(scale["charged"])]
            about = f"A new policy starts in level {scale['start']}."
            if not self.tariff.pricing or self.tariff.pricing.experience != "scale":
                about += " The tariff does not charge this scale."
            yield Table("bonus_malus", about, titles, rows)

    def _safe(self, name: str) -> str:
        stem = re.sub(r"[^\w -]", "_", name)[:_LONGEST_NAME].strip(" -") or "factor"
        name, number = stem, 1
        while name.casefold() in self._taken:
            number += 1
            name = f"{stem} {number}"
        self._taken.add(name.casefold())
        return name


def powers_of(axes: Sequence[Axis]) -> list[tuple[int, ...]]:
    return list(product(*(range(axis.powers) for axis in axes if axis.is_numeric)))


def _polynomial(axes: Sequence[Axis]) -> str:
    if not axes:
        return ""
    letters = ["t"] if len(axes) == 1 else [f"t{n + 1}" for n in range(len(axes))]
    terms = (
        f"c{''.join(map(str, powers))}"
        + "".join(
            f" * {t}^{p}" if p > 1 else f" * {t}" for t, p in zip(letters, powers, strict=True) if p
        )
        for powers in powers_of(axes)
    )
    distances = (
        f"{t} = " + ("LN({} / origin)" if axis.factor.log else "{} - origin").format(axis.titles[0])
        for t, axis in zip(letters, axes, strict=True)
    )
    return f": EXP({' + '.join(terms)}), where {' and '.join(distances)}, or 0 if it is missing"


def _tidy(values: Floats) -> Floats:
    """Rounds to a spreadsheet's 15 digits, so that exp(log(1.2)) is 1.2."""
    return np.array([float(f"{value:.15g}") for value in values.flat]).reshape(values.shape)
