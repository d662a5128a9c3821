"""Reads numbers from text, as people and programs write them."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.sources.arrays import BLANKS, edge_bytes, flags
from sparkrate.sources.format_detection import CURRENCY_SIGNS
from sparkrate.stats.block import Floats

PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUP_MARKS = " '\u2019\u00a0\u202f"
PERCENT = f"^([+-]?(?:[0-9]+\\.?[0-9]*|\\.[0-9]+))[{BLANKS}\u202f]*%$"
# Patterns and their replacements, which leave a plain minus as the only sign.
SIGNS = (
    ("\u2212", "-"),
    (r"^(\D?)\((.*)\)$", r"-\1\2"),
    (rf"^(-?)[{CURRENCY_SIGNS}][{BLANKS}]*", r"\1"),
    (rf"[{BLANKS}]*[{CURRENCY_SIGNS}]$", ""),
)


def grouped_form(decimal: str | None) -> tuple[str, str]:
    """The pattern of a number that may have marks between the thousands, and that of a mark."""
    # Until the decimal mark is known, 1,234 could be either.
    group = f"[{_GROUP_MARKS}{',' if decimal else ''}]"
    return rf"^-?(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)(\.\d+)?$", group


def numbers_in(text: pa.Array, decimal: str | None, dots_may_group: bool) -> Floats:
    """NaN where there is none. The text is trimmed, and `decimal` is its mark if that is known."""
    if decimal == ",":
        text = _with_marks_swapped(text)
    numbers, is_plain = np.full(len(text), np.nan), _may_be_plain(text)
    with suppress(pa.ArrowInvalid):
        numbers[is_plain] = _as_floats(text if is_plain.all() else pc.filter(text, is_plain))
    if len(others := np.flatnonzero(np.isnan(numbers) & flags(text.is_valid()))):
        coded = text.take(others).dictionary_encode()
        numbers[others] = _of_any_form(coded.dictionary, decimal)[coded.indices.to_numpy()]
    if decimal is None and dots_may_group:
        numbers[flags(pc.match_substring_regex(text, r"^\D*[1-9]\d{0,2}\.\d{3}\D*$"))] = np.nan
    return numbers


def _may_be_plain(text: pa.Array) -> np.ndarray:
    """Arrow would also take "inf" and "nan"."""
    first, last = edge_bytes(text)
    is_digit_or_mark = (first >= ord("+")) & (first <= ord("9")) & (last >= ord("."))
    return is_digit_or_mark & (last <= ord("9")) & flags(text.is_valid())


def _of_any_form(text: pa.Array, decimal: str | None) -> Floats:
    """Also with a currency, with marks between the thousands, negative in brackets, or as 40%."""
    bare, (form, group) = text, grouped_form(decimal)
    for pattern, replacement in SIGNS:
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    is_dressed = pc.match_substring_regex(bare, form)
    dressed = pc.if_else(is_dressed, pc.replace_substring_regex(bare, group, ""), None)
    is_percent = pc.match_substring_regex(bare, PERCENT)
    dressed = pc.if_else(is_percent, pc.replace_substring_regex(bare, PERCENT, r"\1e-2"), dressed)
    return _as_floats(pc.if_else(pc.match_substring_regex(text, PLAIN), text, dressed))


def _as_floats(text: pa.Array) -> Floats:
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _with_marks_swapped(text: pa.Array) -> pa.Array:
    validity, offsets, data = text.buffers()
    swapped = (data or pa.py_buffer(b"")).to_pybytes().translate(bytes.maketrans(b",.", b".,"))
    buffers = [validity, offsets, pa.py_buffer(swapped)]
    return pa.Array.from_buffers(text.type, len(text), buffers, offset=text.offset)
