"""Spark's `hash` of a text, so that a look-up table can be laid out for it beforehand.

It is MurmurHash3 with seed 42, but for taking each byte past the last whole word as a word.
Bucketed tables depend on it, so Spark does not change it.
"""

import struct

_MASK = 2**32 - 1


def spark_hash(text: str) -> int:
    data = text.encode()
    state = 42
    for word in struct.unpack(f"<{len(data) // 4}i{len(data) % 4}b", data):
        state ^= _rotate(word * 0xCC9E2D51 & _MASK, 15) * 0x1B873593 & _MASK
        state = (_rotate(state, 13) * 5 + 0xE6546B64) & _MASK
    state ^= len(data)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> shift) * multiplier & _MASK
    return state - (state >> 31 << 32)


def _rotate(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _MASK
