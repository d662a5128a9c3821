"""A section of the spec that names a source, while its keys are being guessed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from sparkrate.errors import InputError
from sparkrate.portfolio.exclusion import Where
from sparkrate.portfolio.profiles import ColumnProfile, profiles_of
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.source import name_key
from sparkrate.spec.load import validated
from sparkrate.spec.sources import Input


@dataclass
class SpecDraft:
    """The keys so far, the reason for each that is a guess, and the columns that are left."""

    entries: dict[str, Any]
    label: str
    profiles: list[ColumnProfile]
    is_complete: bool  # whether the profiles cover every row
    free: list[ColumnProfile]  # the columns that have no part yet
    left_out: dict[str, str]  # the reason, by column
    date_order: str | None  # day_first or month_first, where the text shows it
    guesses: dict[str, str] = field(default_factory=dict)  # the reason, by key
    is_automatic: bool = False  # whether a search is to find the factors' levels

    @staticmethod
    def open(kind: type[Input], entries: dict[str, Any], section: str) -> SpecDraft:
        options = validated(kind, entries, f"--set {section}")
        reader = Reader.open(options, section)
        source = reader.source
        source.require((name, f"{section}.{key}") for name, key, _ in options.columns)
        profiles, is_complete = profiles_of(
            reader, Where.of(reader, options.where, f"{section}.where")
        )
        keys = [name_key(column.name) for column in source.columns]
        left_out = {
            column.name: "not text, a number or a date"
            for column in source.columns
            if column.kind == "other"
        }
        for profile in profiles:
            if profile.name and keys.count(name_key(profile.name)) > 1:
                left_out[profile.name] = "two columns have this name; rename one"
            elif not profile.name and any(profile.texts):
                left_out[f"column {profile.column.position + 1}"] = "has no name"
        usable = [profile for profile in profiles if profile.name and profile.name not in left_out]
        if not usable:
            raise InputError(f"{source.label} has no column with a name of its own. Add a header.")
        entries = entries | ({"missing": options.missing} if options.missing else {})
        draft = SpecDraft(
            entries, source.label, usable, is_complete, usable, left_out, source.dates
        )
        draft.take(*filter(None, map(draft.find, options.named_columns)))
        # This is stated so that tomorrow's file is read alike, even if its values leave a doubt.
        if source.decimal == ",":
            draft.guess("decimal", ",", "from how numbers are written")
        return draft

    @property
    def rows(self) -> int:
        return len(self.profiles[0].codes)

    def find(self, name: Any) -> ColumnProfile | None:
        if not isinstance(name, str):
            return None
        return next((own for own in self.profiles if name_key(own.name) == name_key(name)), None)

    def guess(self, key: str, value: Any, reason: str, *columns: ColumnProfile) -> None:
        """Gives a key its value and takes the columns, unless the user has set that key."""
        if key not in self.entries:
            self.entries[key], self.guesses[key] = value, reason
            self.take(*columns)

    def guess_dates(self, key: str, value: Any, reason: str, *columns: ColumnProfile) -> None:
        self.guess(key, value, reason, *columns)
        if self.date_order:
            self.guess("dates", self.date_order, "from how dates are written")

    def derive(self, stem: str, formula: str) -> str:
        """Adds a column that is worked out from others, and returns its name."""
        columns = self.entries.get("columns", {})
        while self.find(stem) or stem in columns:
            stem += "_"
        self.entries["columns"] = columns | {stem: formula}
        self.guesses["columns"] = "for the keys below"
        return stem

    def take(self, *profiles: ColumnProfile) -> None:
        """Notes that these columns have a part, and so that their markers matter."""
        self.free = [own for own in self.free if all(own is not taken for taken in profiles)]
        if markers := [marker for profile in profiles for marker in profile.markers]:
            self.entries["missing"] = sorted({*self.entries.get("missing", []), *markers})
            self.guesses["missing"] = "found among numbers or dates"


def quoted(profile: ColumnProfile) -> str:
    """The column's name as a formula has it."""
    return '"' + profile.name.replace('"', '""') + '"'
