"""Lossless compression: rows into rating cells, and equal rows into one."""

from collections.abc import Iterable, Iterator, Mapping
from math import prod

import numpy as np

from sparkrate.stats.block import SUMS, Block, Integers, code_type, joint_code

# Up to this many combinations, each has its own slot, and no sorting is needed.
DIRECT_CELLS = 2**21
# A cell is several times as wide as a row, so it must replace several rows to save anything.
ROWS_PER_CELL = 3
_RUNNING_CELLS = 2**19
_SAMPLE_ROWS = 16_384


def into_cells(block: Block) -> Block:
    """One entry per combination of codes that occurs, with the sums of its rows or cells."""
    sizes = _sizes(block)
    if prod(sizes.values()) <= min(DIRECT_CELLS, 16 * len(block)):
        index = _key(block, sizes)
        slots = prod(sizes.values())
        sums = {name: block.tally(name, index, slots) for name in SUMS}
        used = np.flatnonzero(sums["rows"] > 0)
        return Block(_codes_of(used, sizes), {name: sums[name][used] for name in SUMS})
    _, first, index = np.unique(_key(block, sizes), return_index=True, return_inverse=True)
    codes = {name: code[first] for name, code in block.codes.items()}
    return Block(codes, {name: block.tally(name, index, len(first)) for name in SUMS})


def merge_cells(left: Block, right: Block) -> Block:
    """Two blocks of cells as one."""
    same_cells = len(left) == len(right) and all(
        np.array_equal(code, right.codes[name]) for name, code in left.codes.items()
    )
    if same_cells:
        return Block(left.codes, {name: left.values[name] + right.values[name] for name in SUMS})
    return into_cells(Block.concatenate([left, right]))


def compress(blocks: Iterable[Block]) -> Iterator[Block]:
    """Sums the blocks that have few cells into a running total; the others pass unchanged."""
    total = None
    for block in blocks:
        if not block.is_summed and not _worth_summing(block):
            yield block
            continue
        cells = block if block.is_summed else into_cells(block)
        total = cells if total is None else merge_cells(total, cells)
        if len(total) > _RUNNING_CELLS:
            yield total
            total = None
    if total is not None:
        yield total


def _worth_summing(block: Block) -> bool:
    combinations = prod(_sizes(block).values())
    if combinations <= min(len(block), _RUNNING_CELLS):  # later blocks will add no new cells
        return True
    return estimate_cells(block) * ROWS_PER_CELL <= len(block)


def estimate_cells(block: Block) -> float:
    """From the combinations that a sample holds once and twice (Chao's estimator)."""
    sizes = _sizes(block)
    most = min(prod(sizes.values()), len(block))
    if most * ROWS_PER_CELL <= len(block):
        return most
    sample = block.take(slice(None, None, max(1, len(block) // _SAMPLE_ROWS)))
    counts = np.unique(_key(sample, sizes), return_counts=True)[1]
    if len(sample) == len(block):
        return len(counts)
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    return min(most, len(counts) + float(once * (once - 1) / (2 * (twice + 1))))


def fold_equal_rows(block: Block) -> Block:
    """For models that need single rows: those of a cell that are alike, with a multiplicity.

    Only claim-free rows at the commonest exposure, as a rule a full year, are many enough
    to repay the search.
    """
    exposure, claims = block.values["exposure"], block.values["claim_count"]
    rows = Block(block.codes, {"exposure": exposure, "claim_count": claims})
    sizes = _sizes(block)
    if not len(block) or prod(sizes.values()) > min(DIRECT_CELLS, len(block) // 2):
        return rows
    values, counts = np.unique(exposure[:: len(block) // 1024 + 1], return_counts=True)
    commonest = values[counts.argmax()]
    alike = (exposure == commonest) & (claims == 0)
    multiplicity = np.bincount(_key(block, sizes), alike)
    used = np.flatnonzero(multiplicity > 0)
    folded = {
        "exposure": np.full(len(used), commonest),
        "claim_count": np.zeros(len(used), claims.dtype),
        "multiplicity": multiplicity[used],
    }
    others = rows.take(np.flatnonzero(~alike))
    others.values["multiplicity"] = np.ones(len(others))
    return Block.concatenate([Block(_codes_of(used, sizes), folded), others])


def _sizes(block: Block) -> dict[str, int]:
    return {name: int(code.max(initial=0)) + 1 for name, code in block.codes.items()}


def _key(block: Block, sizes: Mapping[str, int]) -> Integers:
    """Equal for equal codes. It is the joint code, as long as that fits in 62 bits."""
    codes: list[Integers] = []
    radices: list[int] = []
    for name, size in sizes.items():
        if prod(radices) * size >= 2**62:
            distinct, index = np.unique(joint_code(codes, radices), return_inverse=True)
            codes, radices = [index], [len(distinct)]
        codes.append(block.codes[name])
        radices.append(size)
    return joint_code(codes, radices) if codes else np.zeros(len(block), np.intp)


def _codes_of(joint: Integers, sizes: Mapping[str, int]) -> dict[str, Integers]:
    codes = {}
    rest = joint.astype(np.uint32)
    for name, size in reversed(list(sizes.items())):
        quotient = rest // size
        codes[name] = (rest - quotient * size).astype(code_type(size))
        rest = quotient
    return dict(reversed(codes.items()))
