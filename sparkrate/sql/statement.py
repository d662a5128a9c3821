"""Lays expressions out as one SELECT, in steps that each add columns to the one before."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any
from unicodedata import normalize

from sparkrate.sql.dialects import TYPE_NAMES, Dialect, comment, constant, identifier
from sparkrate.sql.expressions import ATOM, OR, SUM, Expression
from sparkrate.sql.look_ups import Join, Joined, Table, UserColumn

_PLACE = re.compile(r"\{(\d+)(?::(\d))?\}")
# Between these, an argument needs no brackets.
_OPENS = re.compile(r"(\(|, |CASE |WHEN |THEN |ELSE |FROM )$")
_CLOSES = re.compile(r"\)|,|\s+(WHEN|THEN|ELSE|END|AS)\b")
_LONGEST_NAME = 54  # of PostgreSQL's 63, to leave room for a number
# An expression gets a column if writing it out at each use would repeat more characters than the
# first of these. Spark gives up on a statement of about 50 steps, and plans a long one slowly,
# so it gets the first limit that makes the steps few enough.
_REPEATED = (60, 80, 150, 400, 1000, 3000, 10_000)
_MOST_SPARK_STEPS = 25
# The user's row travels as one value, so that no column of theirs can clash with one of ours.
_WHOLE_ROW = {"duckdb": "sparkrate_row", "postgres": "sparkrate_row", "spark": "struct(*)"}
_ALL_OF_ROW = {"duckdb": "policy.*", "postgres": "(policy).*", "spark": "policy.*"}


def plain_name(text: str, most: int = 24) -> str:
    """Part of a name that needs no quotes."""
    ascii_text = normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    name = "_".join(re.findall("[a-z0-9]+", ascii_text))[:most].rstrip("_")
    return name if name[:1].isalpha() else f"x{name}"


class Statement:
    """A SELECT of `results`, by their names, and then of every column of the table `source`.

    `stages` has a description of each stage that an expression names, in their order. `renamed`
    has new names for some of the table's columns, which only DuckDB can give.
    """

    def __init__(
        self,
        source: str,
        results: Mapping[str, Expression],
        stages: Mapping[str, str],
        dialect: Dialect,
        renamed: Mapping[str, str] | None = None,
    ) -> None:
        self._source, self._results, self._dialect = source, results, dialect
        self._stages, self._renamed = stages, renamed
        self._nodes = list(self._in_order(results.values(), ()))
        self._uses = Counter(arg for node in self._nodes for arg in self._used_by(node))
        self._joins = list(dict.fromkeys(n.join for n in self._nodes if isinstance(n, Joined)))

    def text(self, heading: Sequence[str]) -> str:
        for most_repeated in _REPEATED:
            self._lay_out(most_repeated)
            if self._dialect != "spark" or len(self._steps) <= _MOST_SPARK_STEPS:
                break
        parts, last = [self._values(table) for table in self._tables], None
        for number in range(max(self._steps, default=0) + 1):
            part, last = self._step(number, last)
            parts.append(part)
        results = [f"{self._written[own][0]} AS {name}" for name, own in self._results.items()]
        columns = _indented(",\n".join([*results, *self._own_columns()]))
        lines = [*map(comment, heading), "WITH", ",\n\n".join(parts), "", "SELECT", columns]
        return "\n".join([*lines, f"FROM {last}", ""])

    def _own_columns(self) -> list[str]:
        if not self._renamed:
            return [_ALL_OF_ROW[self._dialect]]
        old, new = (
            [identifier(name, self._dialect) for name in names]
            for names in (self._renamed, self._renamed.values())
        )
        moved = (f"policy.{name} AS {other}" for name, other in zip(old, new, strict=True))
        return [f"{_ALL_OF_ROW[self._dialect]} EXCLUDE ({', '.join(old)})", *moved]

    def _lay_out(self, most_repeated: int) -> None:
        """Each column goes in the earliest step of its stage that has all that it needs."""
        self._most_repeated = most_repeated
        # In a compact layout, stages share steps, and a name alone makes no column.
        self._is_compact = most_repeated > _REPEATED[0]
        tables = dict.fromkeys(join.table for join in self._joins)
        titles = (title for table in tables for title in table.columns)
        self._taken = {self._source, "policy", "sparkrate_row", *titles}
        self._tables = {table: self._new_name(table.name) for table in tables}
        self._aliases = {join: self._alias(join) for join in self._joins}
        # For each expression: how later ones refer to it, and the first step that may do so.
        self._written: dict[Expression, tuple[str, int]] = {}
        self._ready: dict[Expression, int] = {}
        self._reading: set[Expression] = set()  # parts of an expression on a column of the user's
        self._steps: dict[int, list[tuple[Expression, str]]] = defaultdict(list)
        self._stage_of_step = {0: next(iter(self._stages))}
        for stage in self._stages:
            first = 1 if self._is_compact else max(self._steps, default=0) + 1
            for owner in [node for node in self._nodes if node.stage == stage]:
                for node in self._in_order([owner], self._written):
                    self._write(node, owner, stage, first)
        for node in self._in_order(self._results.values(), self._written):
            self._write(node, node, stage, first)

    def _write(self, node: Expression, owner: Expression, stage: str, first: int) -> None:
        is_read = any(isinstance(arg, UserColumn) or arg in self._reading for arg in node.args)
        ready = max((self._ready[arg] for arg in self._used_by(node)), default=0)
        if isinstance(node, Joined):
            text = f"{self._aliases[node.join]}.{node.template}"
            is_float = isinstance(node.join.table.columns[node.template][0], float)
            if is_float and self._dialect == "postgres":  # which holds a literal as a decimal
                text = f"CAST({text} AS DOUBLE PRECISION)"
        else:
            text = self._filled(self._template(node), node.args)
        repeated = len(text) * (self._uses[node] - 1)
        keeps_name = node.name and (not self._is_compact or node.remark or is_read)
        if not (keeps_name or isinstance(node, Joined) or repeated > self._most_repeated):
            self._written[node], self._ready[node] = (text, node.binding), ready
            self._reading |= {node} if is_read else set()
            return
        name = self._new_name(node.name or f"{owner.name or 'result'}_part")
        step = 0 if is_read else max(first, ready)
        self._stage_of_step.setdefault(step, stage)
        self._steps[step].append((node, f"{text} AS {name}"))
        self._written[node], self._ready[node] = (name, ATOM), step + 1

    def _step(self, number: int, before: str | None) -> tuple[str, str]:
        stage, entries = self._stage_of_step[number], self._steps[number]
        name = self._new_name(f"{stage}_step")
        columns = [f"{before}.*" if before else f"{_WHOLE_ROW[self._dialect]} AS policy"]
        for node, text in entries:
            columns.append(f"{comment(node.remark)}\n{text}" if node.remark else text)
        lines = ["SELECT", _indented(",\n".join(columns))]
        lines.append(f"FROM {before}" if before else f"FROM {self._source} AS sparkrate_row")
        for join in dict.fromkeys(node.join for node, _ in entries if isinstance(node, Joined)):
            table, alias = self._tables[join.table], self._aliases[join]
            template = join.condition.replace("{table}", alias)
            template = template.replace(" = ", " <=> ") if self._dialect == "spark" else template
            condition = self._filled(template, join.keys)
            joined = table if alias == table else f"{table} AS {alias}"
            lines.append(f"LEFT JOIN {joined} ON {condition}")
        if self._dialect == "postgres":
            lines.append("OFFSET 0")  # or it works a column out again wherever that is used
        is_new = stage not in map(self._stage_of_step.get, range(number))
        title = f"{comment(self._stages[stage])}\n" if is_new else ""
        body = _indented("\n".join(lines))
        return f"{title}{name} AS (\n{body}\n)", name

    def _values(self, table: Table) -> str:
        rows = list(zip(*table.columns.values(), strict=True))
        if self._dialect == "spark":
            # To prune partitions, Spark writes out all that the key of a join with = comes from,
            # which can take hours. It leaves <=> alone, as long as the key may be null.
            rows.append((None,) * len(table.columns))
        cells = (", ".join(constant(cell, self._dialect) for cell in row) for row in rows)
        listed = ",\n".join(f"  ({row})" for row in cells)
        return f"{self._tables[table]} ({', '.join(table.columns)}) AS (VALUES\n{listed}\n)"

    def _filled(self, template: str, args: Sequence[Any]) -> str:
        def fill(place: re.Match[str]) -> str:
            text, binding = self._argument(args[int(place[1])])
            before, after = template[: place.start()][-6:], template[place.end() :][:12]
            is_bare = _OPENS.search(before) and _CLOSES.match(after)
            needed = int(place[2]) if place[2] else OR if is_bare else ATOM
            line = template[template.rfind("\n", 0, place.start()) + 1 : place.start()]
            text = text.replace("\n", "\n  ") if line.startswith(" ") else text
            return text if binding >= needed else f"({text})"

        for usual, own in TYPE_NAMES[self._dialect].items():
            template = template.replace(usual, own)
        return _PLACE.sub(fill, template)

    def _argument(self, arg: Any) -> tuple[str, int]:
        if isinstance(arg, Expression):
            return self._written[arg]
        if isinstance(arg, UserColumn):
            return identifier(arg.name, self._dialect), ATOM
        text = constant(arg, self._dialect)
        return text, SUM if text.startswith("-") else ATOM

    def _template(self, node: Expression) -> str:
        return node.by_dialect.get(self._dialect, node.template)

    def _used_by(self, node: Expression) -> list[Expression]:
        """An argument is listed each time that the template uses it."""
        template = node.join.condition if isinstance(node, Joined) else self._template(node)
        args = (node.args[int(place)] for place, _ in _PLACE.findall(template))
        return [arg for arg in args if isinstance(arg, Expression)]

    def _in_order(
        self, roots: Iterable[Expression], done: Container[Expression]
    ) -> Iterator[Expression]:
        """Each after its arguments. A long chain of them would be too deep for recursion."""
        seen, waiting = set(), [(root, False) for root in reversed(list(roots))]
        while waiting:
            node, has_arguments = waiting.pop()
            if has_arguments:
                yield node
            elif node not in seen and node not in done:
                seen.add(node)
                waiting += [(node, True), *((a, False) for a in reversed(self._used_by(node)))]

    def _alias(self, join: Join) -> str:
        is_shared = sum(other.table is join.table for other in self._joins) > 1
        return self._new_name(join.table.name) if is_shared else self._tables[join.table]

    def _new_name(self, wanted: str) -> str:
        name = stem = wanted[:_LONGEST_NAME]
        number = 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


def _indented(text: str) -> str:
    return "  " + text.replace("\n", "\n  ")
