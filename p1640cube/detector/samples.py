"""Stacks of 16-bit reads as they lie on disk, handled without ever holding a long one in memory."""

import mmap
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels import in_threads, kernel

_RESIDENT_BYTES = 340 * 2**20
_BAND_ROWS = 32

#: Native view of a stack, whether to swap its bytes, and the bits to flip.
Encoded = tuple[np.ndarray, bool, int]


def encoded(stack: np.ndarray) -> Encoded:
    """Describe a stack to `decoded`. Signed samples are offset by 32768, as FITS stores unsigned ones."""
    view = np.asarray(stack).view(np.uint16)
    view.flags.writeable = False
    return view, not stack.dtype.isnative, 0x8000 if stack.dtype.kind == "i" else 0


@kernel
def decoded(sample: int, swap: bool, flip: int) -> np.float32:
    swapped = np.uint16(np.uint16(sample >> 8) | np.uint16(sample << 8))
    return np.float32(np.int32(np.uint16((swapped if swap else sample) ^ np.uint16(flip))))


@kernel
def decode_row(stack: Encoded, read: int, y: int, out: np.ndarray) -> None:
    samples, swap, flip = stack
    row = samples[read, y]
    for x in range(row.size):
        out[x] = decoded(row[x], swap, flip)


def scratch_stack(shape: tuple[int, ...]) -> np.ndarray:
    """An empty stack: in memory if it is short, or else backed by a temporary file."""
    if 2 * np.prod(shape) <= _RESIDENT_BYTES / 2:
        return np.empty(shape, np.uint16)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.uint16, "w+", shape=shape)


def release(stack: np.ndarray) -> None:
    """Hand the pages of a memory-mapped stack back to the system's file cache."""
    owner: Any = stack
    shared = False
    while isinstance(owner, np.ndarray):
        # Dropping the pages of a copy-on-write map would lose the user's changes.
        shared |= getattr(owner, "mode", None) in ("r", "r+", "w+")
        owner = owner.base
    if shared and isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def over_bands(work: Callable[[int, int], None], stacks: list[np.ndarray]) -> None:
    """Call ``work(start, stop)`` in threads on bands of rows, keeping little of long stacks resident."""
    rows = stacks[0].shape[1]
    allowed = max(2, rows * _RESIDENT_BYTES // sum(stack.nbytes for stack in stacks))
    band = min(_BAND_ROWS, allowed // 2)
    bands = [(start, min(start + band, rows)) for start in range(0, rows, band)]
    at_once = allowed // band // 2 * 2
    for first in range(0, len(bands), at_once):
        in_threads(lambda limits: work(*limits), bands[first : first + at_once])
        if allowed < rows:
            for stack in stacks:
                release(stack)
