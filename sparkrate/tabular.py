"""Small Arrow tables from rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

TEXT, NUMBER, WHOLE, FLAG = pa.string(), pa.float64(), pa.int32(), pa.bool_()


def table_of(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, pa.DataType]) -> pa.Table:
    """What a row lacks is null, and so is NaN."""
    rows = list(rows)
    arrays = [
        pa.array([row.get(n) for row in rows], kind, from_pandas=True)
        for n, kind in columns.items()
    ]
    return pa.table(arrays, list(columns))


def numbers(*names: str) -> dict[str, pa.DataType]:
    return dict.fromkeys(names, NUMBER)


def texts(*names: str) -> dict[str, pa.DataType]:
    return dict.fromkeys(names, TEXT)


def ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top is not None and bottom else None
