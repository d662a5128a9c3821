"""The exports read values and work out derived columns as the row path does on Arrow."""

from datetime import date, datetime
from decimal import Decimal

import ironcalc
import pyarrow as pa
import pytest

from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.arrays import decoded
from sparkrate.sources.memory import source_of_table
from sparkrate.spec.sources import Input
from sparkrate.sql.expressions import case, sql
from sparkrate.sql.functions import FUNCTIONS
from sparkrate.sql.statement import Statement
from sparkrate.sql.translation import TRANSLATIONS
from sparkrate.tariff.export.derived_formulas import DerivedFormulas, has_formula
from sparkrate.tariff.export.sql.reading import READING
from sparkrate.tariff.export.sql.rows import DERIVING, SqlRows
from tests.portfolio.test_sql import CASES, rows
from tests.report.by_hand import EXCEL_DAY_0, enter
from tests.tariff.databases import QUICK_DIALECTS

# Each would be an error in some database, if it were written there as it stands.
EDGES = """
    power(x, y); power(y, n); sqrt(x); log10(x); x % y; round(x, n); exp(-x * 1e6); 1 / 0; ln(0)
    x * 1e40 * 1e40 * 1e300; make_date(2021, n, 31 - n); make_date(x, 2, 29); d + x * 1e9
    add_months(d, x * 1e6); lpad(s, n, t); lpad(s, 5, ''); split_part(s, 'o', n); right(s, n)
    split_part(s, '', 1); substr(s, n, y); left(s, n); s between 'a' and 'p'; replace(s, '', 'x')
    cast(x / 2 as text); cast(s || '1' as double); coalesce(cast(s as double), 0) > 1 or b
    case when b then cast(s as double) else 1 end; cast(n * 1000 + 20210105 as date)
"""
TEXTS = [
    *("12", " 12.50 ", "+3", ".5", "1e3", "1e+05", "-0", "1 234", "1'234.5", "1,234", "€ 12"),
    *("(12)", "\u221212", "40%", "12 %", "12\n", "1e-400", "twelve", "NA", "?", "", None, "inf"),
    *("true", "No", "007", "17.0", "17.00", "-1", "\u0661", "2024-02-29", "2023-02-29", "45000"),
    *("2024/1/5 10:00", "20240105", "5 Jan 2024", "March 3, 2021", "31.12.2020", "2024-13-01"),
]
TYPED = {
    "f": pa.array([1.0, 0.1, -0.0, 1e7, 12345678.5, 1e-5, float("nan"), -1.0, 20240105.0]),
    "f32": pa.array([0.7, 3.0], pa.float32()),
    "i": pa.array([0, -1, 2**60 + 1, 45000]),
    "dec": pa.array([Decimal("1.25"), Decimal("100.00")], pa.decimal128(9, 2)),
    "flag": pa.array([True, False]),
    "day": pa.array([date(2024, 2, 29)]),
    "stamp": pa.array([datetime(2024, 1, 5), datetime(2024, 1, 5, 23, 30)]),
}


def on_arrow(reader, column):
    """Each row's value, and whether it is unreadable."""
    found = Rows(next(reader.source.parts[0].read(reader.source.all_columns)), reader.parser)
    values = decoded(found.stored(column)).to_pylist()
    flags = [False] * len(values) if found.unreadable is None else found.unreadable.tolist()
    return list(zip(values, flags, strict=True))


def differences(table, expressions, dialect, run, **options):
    table = table.append_column("id", pa.array(range(len(table))))
    names = {f"c{number}": text.strip() for number, text in enumerate(expressions)}
    options = Input(columns=names, **options)
    reader = Reader.of(source_of_table(table, "policies"), options, "policies")
    columns = {name: reader.source.column(name, name) for name in names}
    shared, results = SqlRows(reader.parser), {}
    for name, column in columns.items():
        found, unreadable = shared.with_unreadable(column)
        results[name] = found.read(column.tree.type).value
        results[f"{name}_fails"] = sql("{0}", case((unreadable, True), otherwise=False))
    statement = Statement("policies", results, {READING: "", DERIVING: ""}, dialect).text([])
    found = run(statement, table).astype(object)
    found = found.where(found.notna(), None)
    wrong = {}
    for name, column in columns.items():
        theirs = zip(found[name], found[f"{name}_fails"], strict=True)
        for row, (own, (right, fails)) in enumerate(
            zip(theirs, on_arrow(reader, column), strict=True)
        ):
            if isinstance(right, float):  # beyond 1e50, the SQL has no numbers
                right = pytest.approx(right, rel=1e-12, abs=1e-29) if abs(right) < 1e50 else None
            if own != (right, fails):
                inputs = {key: table[key][row].as_py() for key in column.columns}
                wrong.setdefault(names[name], []).append((inputs, own, (right, fails)))
    return {text: own[:4] for text, own in wrong.items()}


def test_every_function_has_a_translation():
    assert TRANSLATIONS.keys() == FUNCTIONS.keys()


@pytest.mark.parametrize("dialect", QUICK_DIALECTS)
def test_every_function(dialect, database):
    edges = [text for line in EDGES.strip().split("\n") for text in line.split(";")]
    table = rows(120)
    if dialect == "postgres":  # its upper and lower go by its locale
        table = table.filter([text != "Côte d'Or" for text in table["s"].to_pylist()])
    assert differences(table, [*CASES, *edges], dialect, database(dialect)) == {}


@pytest.mark.parametrize("dialect", QUICK_DIALECTS)
def test_every_type_is_read_as_every_other(dialect, database):
    padded = {
        name: pa.concat_arrays([own, pa.nulls(len(TEXTS) - len(own), own.type)])
        for name, own in TYPED.items()
    }
    casts = [
        f'cast("{name}" as {target})'
        for name in ("t", *TYPED)
        for target in ("text", "date", "double", "boolean")
        if name not in ("day", "stamp") or target in ("text", "date")
    ]
    table, options = pa.table({"t": TEXTS} | padded), {"missing": ["?", "-1"], "dates": "day_first"}
    assert differences(table, casts, dialect, database(dialect), **options) == {}


def test_every_function_in_a_spreadsheet():
    table, model = rows(60), ironcalc.create("derived")
    options = Input(columns={f"c{number}": text for number, text in enumerate(CASES)})
    reader = Reader.of(source_of_table(table, "policies"), options, "policies")
    definitions = reader.scope.stored()
    left_out = {own.sql for own in definitions if not has_formula(own)}
    assert left_out == {"greatest(s, t)", "s < t", "s not like '_orth'", "s like 'a_b'"}

    labels = list(table.column_names)

    def add_row(label, formula, _):
        labels.append(label)
        model.update_cell_with_formula(0, len(labels), 2, f"={formula}")
        return f"B{len(labels)}"

    formulas = DerivedFormulas({x: f"B{n}" for n, x in enumerate(labels, 1)}, (), add_row, {})
    written = [own for own in definitions if own.sql not in left_out]
    for definition in written:
        formulas.add(definition)
    expected = {own.name: on_arrow(reader, reader.source.column(own.name, "")) for own in written}
    wrong = {}
    for number, row in enumerate(table.to_pylist()):
        for place, value in enumerate(row.values(), 1):
            enter(model, (0, place, 2), value)
        model.evaluate()
        for own in written:
            found = model.get_cell_value(0, labels.index(own.name) + 1, 2)
            right = expected[own.name][number][0]
            right = (right - EXCEL_DAY_0).days if isinstance(right, date) else right
            right = pytest.approx(right, rel=1e-12) if isinstance(right, float) else right
            if found != ("#N/A" if right is None else right):
                wrong[own.sql] = (row, found, right)
    assert wrong == {}
