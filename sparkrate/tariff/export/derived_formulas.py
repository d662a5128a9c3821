"""Derived columns as spreadsheet formulas.

#N/A stands for null, since a spreadsheet passes it on as SQL does. An entry that cannot be read
gives #VALUE!, which no formula takes for a missing value.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from functools import reduce

from sparkrate.portfolio.derived import Definition
from sparkrate.portfolio.parsing import TRUTHS
from sparkrate.sources.source import name_key
from sparkrate.sql.functions import FUNCTIONS
from sparkrate.sql.tree import Node
from sparkrate.stats.surface import Surface
from sparkrate.tariff.export.surfaces import formula_of

_LONGEST_PART = 150  # a longer one gets a cell of its own, to stay within Excel's limits
_LONGEST_TEXT = 255  # in a formula
_SIMPLE = re.compile(r'B\d+|[\d.]+|TRUE|FALSE|"[^"]*"')
_MONTHS = "(12*YEAR({0})+MONTH({0})+DAY({0})/32)"
_FOUND = "IF(ISERROR({0}&{1}),{0}&{1},IFERROR(FIND({1},{0}),0))"
_START = "IF({1}<0,LEN({0})+TRUNC({1}),TRUNC({1})-1)"

# By a function's name in FUNCTIONS. The calculator asks for a column whose function is not here.
FORMULAS = {
    **{sign: f"({{0}}{sign}{{1}})" for sign in ("+", "-", "*", "=", "<>", "<", "<=", ">", ">=")},
    **{
        name: f"{name.upper()}({{0}})" for name in ("abs", "sign", "trunc", "not", "upper", "lower")
    },
    **{name: f"{name.upper()}({{0}})" for name in ("year", "month", "day", "trim")},
    **{name: f"{name.upper()}({{0}},MAX({{1}},0))" for name in ("left", "right")},
    "/": "IF({1}=0,NA(),{0}/{1})",
    "%": "IF({1}=0,NA(),SIGN({0})*MOD(ABS({0}),ABS({1})))",
    "negate": "(-{0})",
    "||": "({0}&{1})",
    "is null": "IF(ISNA({0}),TRUE,IF(ISERROR({0}),{0},FALSE))",
    "and": "IF(AND(IFERROR({0},TRUE),IFERROR({1},TRUE)),AND({0},{1}),FALSE)",
    "or": "IF(OR(IFERROR({0},FALSE),IFERROR({1},FALSE)),TRUE,OR({0},{1}))",
    "case": "IF(IF(ISNA({0}),FALSE,{0}),{1},{2})",
    "coalesce": "IF(ISNA({0}),{1},{0})",
    "least": "IF(ISNA({0}),{1},IF(ISNA({1}),{0},IF({0}<{1},{0},{1})))",
    "greatest": "IF(ISNA({0}),{1},IF(ISNA({1}),{0},IF({0}>{1},{0},{1})))",
    "floor": "INT({0})",
    "ceil": "(-INT(-{0}))",
    "round": "ROUND({0},{1})",
    "sqrt": "IF({0}<0,NA(),SQRT({0}))",
    "exp": "IF({0}>709,NA(),EXP({0}))",
    "ln": "IF({0}>0,LN({0}),NA())",
    "log10": "IF({0}>0,LOG10({0}),NA())",
    "power": "IF({0}*0+{1}=0,1,IFERROR(POWER({0},{1}),NA()))",
    "length": "LEN({0})",
    "substr": f"MID({{0}},MAX({_START},0)+1,MAX({_START}+MAX(TRUNC({{2}}),0)-MAX({_START},0),0))",
    "concat": '(IF(ISNA({0}),"",{0})&IF(ISNA({1}),"",{1}))',
    "replace": "SUBSTITUTE({0},{1},{2})",
    "lpad": "(LEFT(REPT({2},MAX({1},0)),MAX({1}-LEN({0}),0))&LEFT({0},MAX({1},0)))",
    "strpos": _FOUND,
    "contains": f"({_FOUND}>0)",
    "starts_with": "EXACT(LEFT({0},LEN({1})),{1})",
    "ends_with": "EXACT(RIGHT({0},LEN({1})),{1})",
    "quarter": "INT((MONTH({0})+2)/3)",
    "make_date": "IF(AND({0}>=1900,{0}<=9999,{0}=INT({0}),{1}>=1,{1}<=12,{1}=INT({1})),"
    "IF(DAY(DATE({0},{1},MAX(MIN({2},31),1)))={2},DATE({0},{1},{2}),NA()),NA())",
    "date_add": "({0}+TRUNC({1}))",
    "add_months": "EDATE({0},TRUNC({1}))",
    "datediff": "({0}-{1})",
    "years_between": f"TRUNC(({_MONTHS}-{_MONTHS.replace('{0}', '{1}')})/12)",
    "try": "IFERROR({0},NA())",
    "percent": "({0}/100)",
}
_OF_TEXT = {"=": "EXACT({0},{1})", "<>": "NOT(EXACT({0},{1}))"}
_LEFT_OUT = {"round": ["0"], "substr": ["32767"], "lpad": ['" "']}  # the last argument
_TRUE, _FALSE = ("|" + "|".join(TRUTHS[first::2]) + "|" for first in (1, 0))
_CASTS = {
    ("text", "number"): 'IF({0}="",NA(),{0}+0)',
    ("text", "date"): 'IF({0}="",NA(),INT({0}+0))',
    ("text", "boolean"): f'IF({{0}}="",NA(),IF(ISNUMBER(FIND("|"&LOWER({{0}})&"|","{_TRUE}")),TRUE,'
    f'IF(ISNUMBER(FIND("|"&LOWER({{0}})&"|","{_FALSE}")),FALSE,{{0}}+0<>0)))',
    ("text", "text"): 'IF(TRIM({0}&"")="",NA(),TRIM({0}&""))',
    ("number", "text"): '({0}&"")',
    ("number", "boolean"): "({0}<>0)",
    ("boolean", "number"): "IF({0},1,0)",
    ("boolean", "text"): 'IF({0},"true","false")',
    ("date", "text"): '(YEAR({0})&"-"&RIGHT("0"&MONTH({0}),2)&"-"&RIGHT("0"&DAY({0}),2))',
}


class NoFormulaError(Exception):
    """A spreadsheet cannot work this out."""


class DerivedFormulas:
    """Writes derived columns from the cells of the `entries`, which are by `name_key`.

    `add_row` takes a label, a formula and a remark, and returns the new cell. `sheets` has the
    sheet of each surface's coefficients, by its column.
    """

    def __init__(
        self,
        entries: Mapping[str, str],
        missing: Sequence[str],
        add_row: Callable[[str, str, str], str],
        sheets: Mapping[str, str],
    ) -> None:
        self._sheets, self._sheet = sheets, ""
        self._entries, self._add_row, self._label = entries, add_row, ""
        self._markers = [_text(marker) for marker in missing if _is_writable(marker)]
        self._derived: dict[str, tuple[str, str]] = {}  # the cell and type of each
        self._cells: dict[str, str] = {}  # of parts, by their formulas

    def add(self, definition: Definition) -> None:
        self._label, self._sheet = (
            f"part of {definition.name}",
            self._sheets.get(definition.name, ""),
        )
        cell = self._add_row(definition.name, self._of(definition.tree), definition.sql.strip())
        self._derived[name_key(definition.name)] = (cell, str(definition.tree.type))

    def value_of(self, name: str) -> str | None:
        """As an entry would give it, with "" for no value. None for a column that is not here."""
        if (key := name_key(name)) not in self._derived:
            return self._entry(key) if key in self._entries else None
        cell, type = self._derived[key]
        shown = _CASTS[type, "text"].format(cell) if type == "date" else cell
        return f'IF(ISNA({cell}),"",{shown})'

    def _entry(self, key: str) -> str:
        cell = self._entries[key]
        marks = ",".join(f'EXACT({cell}&"",{marker})' for marker in self._markers)
        return f'IF(OR({cell}="",{marks}),"",{cell})' if marks else cell

    def _of(self, node: Node) -> str:
        type = str(node.type)
        if node.op == "literal":
            return _literal(node)
        if node.op == "column" and (key := name_key(node.value)) not in self._derived:
            return self._filled(_CASTS["text", type], self._entry(key))
        if node.op == "column":
            return self._cast(*self._derived[name_key(node.value)], type)
        args, given = [self._of(arg) for arg in node.args], str(node.args[0].type)
        if node.op == "cast":
            return self._cast(args[0], given, type)
        if node.op == "surface":
            return formula_of(Surface.from_json(node.value), self._sheet, args, self._cell)
        if node.op in ("like", "ilike"):
            return self._like(args[0], node.args[1].value, node.op == "ilike")
        if node.op == "split_part":
            return self._split_part(*args)
        return self._applied(node.op, given, *args)

    def _applied(self, op: str, given: str, *args: str) -> str:
        """`given` is the type of the first argument."""

        def apply(other: str, *own: str) -> str:
            return self._applied(other, given, *own)

        if op in ("between", "in", "nullif", "is distinct from"):
            value, *others = (self._cell(args[0]), *args[1:])
            if op == "between":
                return apply("and", apply(">=", value, others[0]), apply("<=", value, others[1]))
            equal = apply("or", *(apply("=", value, other) for other in others))
            if op == "is distinct from":
                unless_null = f"(ISNA({value})<>ISNA({self._cell(others[0])}))"
                return apply("coalesce", apply("not", equal), unless_null)
            return equal if op == "in" else apply("case", equal, "NA()", value)
        function = FUNCTIONS.get(op)
        if op not in FORMULAS or (given == "text" and function and function.orders):
            raise NoFormulaError  # a spreadsheet orders text by its language, and without case
        template = _OF_TEXT.get(op, FORMULAS[op]) if given == "text" else FORMULAS[op]
        if op == "case":
            branches = reversed(list(zip(args[:-1:2], args[1::2], strict=True)))
            return reduce(lambda rest, own: self._filled(template, *own, rest), branches, args[-1])
        if function and function.repeats:
            args = (*args, '""') if op == "concat" else args
            return reduce(lambda left, right: self._filled(template, left, right), args)
        return self._filled(template, *args, *_LEFT_OUT.get(op, ()))

    def _cast(self, value: str, given: str, wanted: str) -> str:
        if given != wanted and (given, wanted) not in _CASTS:
            raise NoFormulaError
        return value if given == wanted else self._filled(_CASTS[given, wanted], value)

    def _like(self, text: str, pattern: str, ignores_case: bool) -> str:
        """Only a pattern whose wildcards are a % at its ends."""
        found = re.fullmatch(r"(%?)((?:\\.|[^%_\\])*)(%?)", pattern, re.DOTALL)
        if found is None:
            raise NoFormulaError
        part = re.sub(r"\\(.)", r"\1", found[2])
        if ignores_case:
            text, part = f"LOWER({text})", part.lower()
        ops = {("", ""): "=", ("", "%"): "starts_with", ("%", ""): "ends_with"}
        return self._applied(ops.get((found[1], found[3]), "contains"), "text", text, _text(part))

    def _split_part(self, text: str, mark: str, number: str) -> str:
        """Only for a fixed mark, and a part that is counted from the start."""
        if not (number.isdigit() and 0 < int(number) < 20 and re.fullmatch('".+"', mark)):
            raise NoFormulaError
        for _ in range(int(number) - 1):
            text = self._filled("MID({0},FIND({1},{0}&{1})+LEN({1}),32767)", text, mark)
        return self._filled("LEFT({0},FIND({1},{0}&{1})-1)", text, mark)

    def _filled(self, template: str, *args: str) -> str:
        """An argument that is long, or used twice, gets a cell."""
        return template.format(
            *(
                self._cell(arg)
                if template.count(f"{{{n}}}") > 1 or len(arg) > _LONGEST_PART
                else arg
                for n, arg in enumerate(args)
            )
        )

    def _cell(self, formula: str) -> str:
        if _SIMPLE.fullmatch(formula):
            return formula
        if formula not in self._cells:
            self._cells[formula] = self._add_row(self._label, formula, "")
        return self._cells[formula]


def has_formula(definition: Definition) -> bool:
    entries = {name_key(column.value): "B1" for column in definition.tree.columns()}
    try:
        DerivedFormulas(entries, (), lambda *_: "B1", {}).add(definition)
    except NoFormulaError:
        return False
    return True


def _literal(node: Node) -> str:
    if node.value is None:
        return "NA()"
    if node.type == "text":
        return _text(node.value)
    if node.type == "date":
        day = date(1970, 1, 1) + timedelta(node.value)
        if day < date(1900, 3, 1):  # where Excel's calendar starts
            raise NoFormulaError
        return f"DATE({day.year},{day.month},{day.day})"
    if node.type == "boolean":
        return str(node.value).upper()
    return f"{node.value:.15G}" if node.value >= 0 else f"({node.value:.15G})"


def _text(text: str) -> str:
    if not _is_writable(text):
        raise NoFormulaError
    return '"' + text.replace('"', '""') + '"'


def _is_writable(text: str) -> bool:
    return len(text) <= _LONGEST_TEXT and all(character >= " " for character in text)
