"""Prices a policy from the exported files alone, by what they say and with nothing of sparkrate."""

import csv
import math
import re
from datetime import date

import ironcalc
import openpyxl

EXCEL_DAY_0 = date(1899, 12, 30)
FUNCTIONS = {
    **{"EXP": math.exp, "LN": math.log, "GAMMALN": math.lgamma, "POWER": math.pow},
    **{
        "NA": lambda: math.nan,
        "ATANH": math.atanh,
        "MAX": max,
        "MIN": min,
        "INT": math.floor,
        "IF": lambda holds, yes, no: yes if holds else no,
    },
}


def read_tables(path):
    """Each table as a list of dictionaries."""
    if path.is_dir():
        sheets = {
            file.stem: [
                [cell.removeprefix("'") or None for cell in row]
                for row in csv.reader(file.read_text("utf-8-sig").splitlines())
            ]
            for file in path.iterdir()
        }
    else:
        sheets = {
            worksheet.title: list(worksheet.values) for worksheet in openpyxl.load_workbook(path)
        }
    return {n: [dict(zip(s[0], row, strict=True)) for row in s[1:]] for n, s in sheets.items()}


def price(tables, policy):
    """`policy` maps factors, and any input of the steps, to values. Returns every figure."""
    figures = {row["name"]: float(row["base"]) for row in tables["base_rates"]}
    added = {row["name"] for row in tables["base_rates"] if row["operation"] == "add"}
    groups = {(row["factor"], row["value"]): row["level"] for row in tables.get("groups", [])}
    policy = {name: groups.get((name, str(x).lower()), x) for name, x in policy.items()}
    inputs, policy = policy, dict(policy)
    for row in tables["about"]:
        if end := re.match(
            r"In the tables, take (.*) for any (.*) (above|below)", row["description"]
        ):
            policy[end[2]] = (min if end[3] == "above" else max)(policy[end[2]], float(end[1]))
    for item, about in (row.values() for row in tables["about"]):
        if not about.startswith("Relativities by"):
            continue
        factors = [name for name in tables[item][0] if name in policy]
        rows = [row for row in tables[item] if all(_holds(row, f, policy[f]) for f in factors)]
        if not rows and any("is a random effect:" in row["description"] for row in tables["about"]):
            continue
        (row,) = rows
        distances = [_distance(row, f, policy[f], about) for f in factors if f"{f} origin" in row]
        for name in figures:
            terms = [
                float(value) * math.prod(map(pow, distances, map(int, found[1])))
                for title, value in row.items()
                if (found := re.fullmatch(rf"{name} c(\d+)", title))
            ]
            if name in added:
                figures[name] += sum(terms) + float(row.get(name, 0))
            else:
                figures[name] *= math.exp(sum(terms)) * float(row.get(name, 1))
    look_ups = {
        title: [float(row[title]) for row in rows]
        for name, rows in tables.items()
        if name.startswith("sizes")
        for title in rows[0]
    }
    look_ups["MATCH"] = lambda value, among, kind: sum(entry <= value for entry in among)
    look_ups["INDEX"] = lambda among, place: among[int(place) - 1]
    for row in tables.get("steps", []):
        name, formula = row["name"], row["formula"]
        known = FUNCTIONS | look_ups | figures
        own = eval(formula, known) if formula else inputs.get(name, row["value"])
        figures[name] = float(own)
    return figures


def _holds(row, factor, value):
    if value != value or row[factor] == "(missing)":
        return value != value and row[factor] == "(missing)"
    if f"{factor} from" in row:
        start, end = row[f"{factor} from"], row[f"{factor} below"]
        return (start is None or float(start) <= value) and (end is None or value < float(end))
    return f"{factor} origin" in row or row[factor] == value


def _distance(row, factor, value, about):
    if value != value:
        return 0
    origin = float(row[f"{factor} origin"])
    return math.log(value / origin) if f"LN({factor} /" in about else value - origin


class Spreadsheet:
    """The workbook's calculator, worked out by IronCalc, a spreadsheet engine."""

    def __init__(self, path):
        self._model = ironcalc.load_from_xlsx(str(path))
        workbook = openpyxl.load_workbook(path)
        self._sheet, rows = workbook.sheetnames.index("calculator"), list(workbook["calculator"])
        self._rows = {row[0].value: row[0].row for row in rows}
        self.yellow = {
            row[0].value: row[0].row for row in rows if row[1].fill.fgColor.rgb == "FFFFF2CC"
        }

    def calculate(self, entries):
        """Each label's figure, with `entries` typed into the yellow cells of their labels."""
        model = self._model
        for label in entries.keys() & self.yellow.keys():
            enter(model, (self._sheet, self.yellow[label], 2), entries[label])
        model.evaluate()
        return {name: model.get_cell_value(self._sheet, row, 2) for name, row in self._rows.items()}


def enter(model, place, value):
    if value is None or value != value:
        model.clear_cell_contents(*place)
    elif isinstance(value, str):
        model.update_cell_with_text(*place, value)
    elif isinstance(value, bool):
        model.update_cell_with_bool(*place, value)
    else:
        number = (value - EXCEL_DAY_0).days if isinstance(value, date) else value
        model.update_cell_with_number(*place, float(number))


def calculate(path, entries):
    return Spreadsheet(path).calculate(entries)
