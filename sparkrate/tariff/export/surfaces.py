"""A surface in the exported tables, and as spreadsheet formulas that read its table."""

from __future__ import annotations

from collections.abc import Callable

from xlsxwriter.utility import xl_col_to_name

from sparkrate.stats.surface import Surface
from sparkrate.stats.terms import SPLINE_ORDER, cubic_weights
from sparkrate.tariff.export.formulas import Calculation, call


def how_to_read(name: str, columns: list[str], surface: Surface) -> str:
    (south, north), (west, east) = surface.span
    down, across = surface.pieces
    reach = " and ".join(
        f"{column} from {low:g} to {high:g}"
        for column, (low, high) in zip(columns, surface.reach, strict=True)
    )
    return (
        f"{name} is EXP of a weighted sum of these coefficients of cubic B-splines. Rows go with "
        f"{columns[0]}, in {down} even pieces from {south!r} to {north!r}, and columns with "
        f"{columns[1]}, in {across} from {west!r} to {east!r}. Beyond those ends it stays level. A "
        "point in piece i and at the share t of it, counting from 0, weights the four from i on by "
        "(1-t)^3/6, (3t^3-6t^2+4)/6, (3(1-t)^3-6(1-t)^2+4)/6 and t^3/6, in both directions. It is "
        f"missing at 0, 0 and outside {reach}."
    )


def formula_of(
    surface: Surface, sheet: str, coordinates: list[str], cell: Callable[[str], str]
) -> str:
    """`cell` puts a formula in a cell of its own, and returns that cell."""
    pieces, weights, inside = [], [], []
    for axis, given in enumerate(map(Calculation, map(cell, coordinates))):
        (low, high), count = surface.span[axis], surface.pieces[axis]
        x = Calculation(
            cell(((call("MAX", low, call("MIN", given, high)) - low) / (high - low) * count).text)
        )
        pieces.append(cell(call("MIN", call("INT", x), count - 1).text))
        t = Calculation(cell(f"{x.text}-{pieces[-1]}"))
        weights.append([cell(weight.text) for weight in cubic_weights(t)])
        inside += [
            f"{given.text}>={surface.reach[axis][0]!r}",
            f"{given.text}<={surface.reach[axis][1]!r}",
        ]
    rows, columns = surface.coefficients.shape
    table = f"'{sheet}'!B2:{xl_col_to_name(columns)}{rows + 1}"
    by_row = (
        "+".join(
            f"{weight}*INDEX({table},{pieces[0]}+{row + 1},{pieces[1]}+{column + 1})"
            for column, weight in enumerate(weights[1])
        )
        for row in range(SPLINE_ORDER)
    )
    total = "+".join(
        f"{weight}*{cell(own)}" for weight, own in zip(weights[0], by_row, strict=True)
    )
    placed = "OR({}<>0,{}<>0)".format(*map(cell, coordinates))
    return f"IF(AND({','.join(inside)},{placed}),EXP({total}),NA())"
