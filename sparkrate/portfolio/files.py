"""Lists the files behind an address, on this machine or wherever Spark can reach."""

from __future__ import annotations

import glob
import gzip
import hashlib
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlparse

from sparkrate.errors import InputError, suggest
from sparkrate.portfolio.source import without_credentials
from sparkrate.runtime.session import spark_session

_REMOTE_SAMPLE_LINES = 500


@dataclass(frozen=True)
class DataFile:
    address: str
    size: int
    modified: float

    @property
    def label(self) -> str:
        return display(self.address)

    @property
    def is_gzip(self) -> bool:
        return self.address.endswith(".gz")

    @property
    def text_size(self) -> int:
        """A cautious guess for compressed files."""
        return self.size * (8 if self.is_gzip else 1)

    def head(self, size: int) -> bytes:
        """The first bytes, unpacked. Of a remote file, the first lines."""
        if not is_local(self.address):
            from pyspark.sql import functions as F

            lines = spark_session().read.option("lineSep", "\n").text(for_spark(self.address))
            rows = lines.select(F.col("value").cast("binary")).take(_REMOTE_SAMPLE_LINES)
            return b"".join(bytes(row.value) + b"\n" for row in rows)
        try:
            with (gzip.open if self.is_gzip else open)(self.address, "rb") as file:
                return file.read(size)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.label} cannot be read: {error}. Copy it again.") from None


def is_local(address: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+:/", address) is None


def local_path(uri: str) -> str | None:
    """For an address as Spark reports it."""
    parsed = urlparse(uri)
    return unquote(parsed.path) if parsed.scheme == "file" else None


def for_spark(address: str) -> str:
    """Spark takes every path as a glob, so a file's own brackets must be escaped."""
    return re.sub(r"([*?\[\]{}])", r"\\\1", address)


def display(address: str) -> str:
    if not is_local(address):
        return without_credentials(address)
    path = Path(address)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def list_files(address: str) -> list[DataFile]:
    files = _local_files(address) if is_local(address) else _remote_files(address)
    if not files:
        raise InputError(f"{display(address)} holds no data files.")
    return sorted(files, key=lambda file: file.address)


def fingerprint(files: list[DataFile]) -> str:
    """Changes whenever a file's name, size or time does."""
    facts = "".join(f"{Path(file.address).name} {file.size} {file.modified}\n" for file in files)
    return f"files:{hashlib.sha256(facts.encode()).hexdigest()[:16]}"


def _local_files(address: str) -> list[DataFile]:
    globbed = (Path(each) for each in glob.iglob(address) if not Path(each).name.startswith("_"))
    matches = [Path(address)] if os.path.exists(address) else list(globbed)
    if not matches:
        path = Path(address)
        beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
        advice = suggest(path.name, beside) if beside else "Paths start from the spec's folder."
        raise InputError(f"{display(address)} does not exist. {advice}")
    paths = [
        path
        for match in matches
        for path in (match.rglob("*") if match.is_dir() else [match])
        # As Spark does, pass over _SUCCESS, .crc files and the like.
        if path.is_file()
        and not any(part.startswith((".", "_")) for part in path.relative_to(match).parts)
    ]
    if hidden := [path for path in paths if path.name.startswith((".", "_"))]:
        raise InputError(
            f"{display(str(hidden[0]))}: Spark skips names that start with . or _. Rename it."
        )
    return [DataFile(str(path), path.stat().st_size, path.stat().st_mtime) for path in paths]


def _remote_files(address: str) -> list[DataFile]:
    from pyspark.errors import AnalysisException

    reader = spark_session().read.format("binaryFile").option("recursiveFileLookup", "true")
    try:
        rows = reader.load(address).select("path", "length", "modificationTime").collect()
    except AnalysisException:
        raise InputError(f"{display(address)} does not exist, or Spark may not read it.") from None
    return [DataFile(row.path, row.length, row.modificationTime.timestamp()) for row in rows]
