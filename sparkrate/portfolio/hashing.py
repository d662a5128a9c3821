"""64-bit keys for policies and groups, and the folds that follow from them.

Stored validation figures depend on these functions: changing one reshuffles every fold.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sparkrate.portfolio.levels import BLANKS
from sparkrate.stats.block import CHUNK_ROWS, Integers

Keys = NDArray[np.uint64]

_ODD = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)


def mix(keys: Keys) -> Keys:
    """SplitMix64's finaliser. It is one-to-one, so distinct whole numbers never collide."""
    mixed = keys + _ODD
    for start in range(0, len(mixed), CHUNK_ROWS // 4):
        part = mixed[start : start + CHUNK_ROWS // 4]
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            part ^= part >> np.uint64(shift)
            part *= np.uint64(multiplier)
        part ^= part >> np.uint64(31)
    return mixed


def row_keys(columns: Sequence[pa.Array], first_row: int, rows: int) -> Keys:
    """A key per row from its identifiers. A row that lacks them all stands alone."""
    keys, anonymous = None, np.ones(rows, bool)
    for column in columns:
        own, missing = _keys(column)
        keys = own if keys is None else mix(keys * _ODD + own)
        anonymous &= missing
    if keys is not None and not anonymous.any():
        return keys
    by_position = mix(~np.arange(first_row, first_row + rows, dtype=np.uint64) * _ODD)
    return by_position if keys is None else np.where(anonymous, by_position, keys)


def anonymous_rows(columns: Sequence[pa.Array]) -> NDArray[np.bool_]:
    return np.logical_and.reduce([_keys(column)[1] for column in columns])


def folds_of(keys: Keys, folds: int, seed: int) -> Integers:
    """The keys are well mixed, so a multiplier drawn from the seed is enough to deal anew."""
    bits = keys * (mix(np.array([seed], np.uint64)) | np.uint64(1))
    bits >>= np.uint64(32)
    bits *= np.uint64(folds)
    bits >>= np.uint64(32)
    return bits.astype(np.uint8)


def key_texts(column: pa.Array) -> pa.Array:
    """As Parser.key gives them."""
    if pa.types.is_integer(column.type):
        return column.cast(pa.string())
    text = _tidied(column)
    return pc.if_else(pc.equal(text, ""), None, text)


def _tidied(column: pa.Array) -> pa.Array:
    text = pc.utf8_trim(column.cast(pa.string()).fill_null(""), BLANKS)
    if pc.any(pc.ends_with(text, ".0")).as_py():
        text = pc.replace_substring_regex(text, r"^([0-9]+)\.0$", r"\1")
    return text


def _keys(column: pa.Array) -> tuple[Keys, NDArray[np.bool_]]:
    """As Parser.key has it, 17, "17" and " 17.0" are one identifier."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_integer(column.type):
        numbers = (column.fill_null(0) if column.null_count else column).to_numpy()
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return mix(numbers.astype(np.int64, copy=False).view(np.uint64)), missing

    text = _tidied(column)
    offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)
    lengths = np.diff(offsets)
    data = np.frombuffer(text.buffers()[2] or b"", np.uint8)
    data = np.concatenate([data[: offsets[-1]], np.zeros(8, np.uint8)])
    first = data[offsets[:-1]]

    is_number = (lengths > 0) & (lengths <= 19) & (first <= ord("9"))
    if is_number.any():
        is_number &= _is_whole_number(text, first, lengths)
    keys = np.empty(len(text), np.uint64) if is_number.all() else _hash(data, offsets, lengths)
    if is_number.any():
        keys[is_number] = mix(text.filter(is_number).cast(pa.int64()).to_numpy().view(np.uint64))
    return keys, lengths == 0


def _is_whole_number(text: pa.Array, first: Integers, lengths: Integers) -> NDArray[np.bool_]:
    """Whether the text is how a 64-bit integer is printed. With a leading zero it is a code."""
    digits = pc.ascii_is_decimal(text).to_numpy(zero_copy_only=False)
    whole = digits & ((first != ord("0")) | (lengths == 1))
    if (first == ord("-")).any():
        whole |= pc.match_substring_regex(text, "^-[1-9][0-9]*$").to_numpy(zero_copy_only=False)
    if (lengths == 19).any():
        fits = pc.less_equal(text, str(2**63 - 1)).to_numpy(zero_copy_only=False)
        whole &= (lengths < 19) | fits
    return whole


def _hash(data: NDArray[np.uint8], offsets: Integers, lengths: Integers) -> Keys:
    """Mixes in eight bytes of every string at a time."""
    words = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))
    keys = lengths.astype(np.uint64) * _ODD
    rows: slice | Integers = slice(None)
    for done in range(0, int(lengths.max(initial=0)), 8):
        if lengths.min() <= done:
            rows = np.flatnonzero(lengths > done)
        word = words[offsets[:-1][rows] + done] & _LOW_BYTES[np.minimum(lengths[rows] - done, 8)]
        keys[rows] = mix(keys[rows] ^ word)
    return keys
