"""Users' names as column names of a Delta table."""

import re
from collections.abc import Iterable


def column_names(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """Names that Delta takes without column mapping, distinct from each other and the reserved.

    "Driver Age" becomes Driver_Age, and a factor called rank becomes rank_.
    """
    taken = {"run_id", *reserved}
    columns = []
    for name in names:
        column = re.sub(r"[\s,;{}()=.`]", "_", name) or "_"
        while column.lower() in taken:
            column += "_"
        taken.add(column.lower())
        columns.append(column)
    return columns


def making_way(names: Iterable[str], added: Iterable[str]) -> list[str]:
    """The names as they are, but with a trailing _ on those that the added columns need."""
    names, needed = list(names), set(added)
    taken = needed | {name.lower() for name in names}
    for position, name in enumerate(names):
        if name.lower() in needed:
            while name.lower() in taken:
                name += "_"
            names[position] = name
    return names
