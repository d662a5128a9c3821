"""The expressions that bring values in: the user's own columns, and tables within the statement."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparkrate.sql.expressions import Expression, choice

# Up to so many entries are listed in a CASE. More are joined, so that each row finds its own fast.
MOST_LISTED = 16


@dataclass(frozen=True)
class UserColumn:
    """An argument: a column of the user's table. A named expression must be made of it alone."""

    name: str


@dataclass(eq=False)
class Table:
    """Written out as VALUES. All its columns have one length."""

    name: str
    columns: dict[str, Sequence[Any]] = field(default_factory=dict)


@dataclass(eq=False)
class Join:
    """A table with the condition that finds at most one of its rows.

    In `condition`, {table} stands for the table, and {0} for the first of the `keys`.
    """

    table: Table
    condition: str
    keys: Sequence[Any]

    @staticmethod
    def on(name: str, keys: Mapping[str, tuple[Any, Sequence[Any]]]) -> Join:
        """`keys` has, by the title of each column, what it must equal and its entries."""
        table = Table(name, {title: entries for title, (_, entries) in keys.items()})
        condition = " AND ".join(f"{{table}}.{title} = {{{n}}}" for n, title in enumerate(keys))
        return Join(table, condition, [key for key, _ in keys.values()])

    def column(self, title: str) -> Expression:
        return Joined(title, tuple(self.keys), join=self)

    def adding(self, title: str, values: Sequence[Any]) -> Expression:
        own, number = title, 1
        while own in self.table.columns:
            number += 1
            own = f"{title}_{number}"
        self.table.columns[own] = values
        return self.column(own)


@dataclass(eq=False, repr=False, kw_only=True)
class Joined(Expression):
    """A column of a joined table, whose title is the template. Null if no row fits."""

    join: Join


def looked_up(key: Any, entries: Mapping[Any, Any], name: str, titles: tuple[str, str]) -> Any:
    """The entry for the key, or else null. `name` and `titles` are for a table, if it takes one."""
    if len(entries) <= MOST_LISTED:
        return choice(key, entries) if entries else None
    return Join.on(name, {titles[0]: (key, list(entries))}).adding(titles[1], [*entries.values()])
