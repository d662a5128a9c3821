"""Files that a user asks for by name."""

from __future__ import annotations

import os
from pathlib import Path
from uuid import uuid4

from sparkrate.errors import InputError


def local_path(to: str | os.PathLike[str]) -> Path:
    scheme, is_uri, _ = os.fspath(to).partition(":/")
    if is_uri and len(scheme) > 1 and scheme.isalnum():
        raise InputError(
            f"Cannot write to a {scheme}: address. Name a path on a local or mounted disk, such "
            "as /Volumes/... on Databricks."
        )
    return Path(to).expanduser()


def save(path: Path, content: bytes) -> Path:
    """Whole or not at all, and in one sequential write, as mounted object stores require."""
    draft = path.parent / f".{uuid4().hex}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Close it if it is open, or name another."
        ) from None
    return path
