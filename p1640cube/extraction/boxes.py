"""
PSF-weighted sums over 3 × 3 pixels (paper Eqs. 20 to 22).

The box is centred on the exact position, so its edge cuts through pixels, which count in part. A box of whole
pixels would jump, and change a spaxel by up to 30 %, when the offset changes by a thousandth of a pixel.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..flags import DQ
from ..focalplane.probes import LinearResponse, Probes
from ..focalplane.psf import BELOW, PHASES, SIDE, TABLE_X, TABLE_Y, table_at
from ..focalplane.solution import FocalPlaneSolution
from ..focalplane.stamps import make_stamp
from ..focalplane.traces import Traces, traces_of
from ..focalplane.windows import field_terms
from ..kernels import at, kernel, over_range

_REPAIRED, _OFF_DETECTOR = int(DQ.REPAIRED), int(DQ.OFF_DETECTOR)

#: Count rates, their standard deviation, mask and flags.
Pixels = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class BoxSums(NamedTuple):
    """``[channel, lenslet]``. ``coverage`` is the share of a continuum's signal that falls on usable pixels."""

    flux: np.ndarray
    variance: np.ndarray
    coverage: np.ndarray
    flags: np.ndarray


class Boxes:
    """The boxes of all channels along some traces."""

    def __init__(self, solution: FocalPlaneSolution, traces: Traces, *, mean_psf: bool = False) -> None:
        self._x, self._y = traces.points(solution.instrument.channels.centres).astype(np.float32)
        self._tables = _tables(solution)
        self._terms = field_terms(self._x, self._y, self._tables.shape[3], solution.instrument.detector.shape)
        if mean_psf:
            self._terms[:, 1:] = 0

    def sums(self, pixels: Pixels, background: np.ndarray | float = 0.0) -> BoxSums:
        """Flux in a step of the channels, above each lenslet's background. Masked pixels are left out."""
        count, channels = self._x.shape
        sums = BoxSums(*(np.empty((channels, count), dtype) for dtype in (*[np.float32] * 3, np.uint16)))
        levels = np.full(count, background, np.float32)
        over_range(_sum_boxes, count, self._tables, self._x, self._y, self._terms, pixels, levels, sums)
        return sums


@functools.lru_cache(maxsize=2)
def box_response(solution: FocalPlaneSolution) -> LinearResponse:
    probes = Probes(solution)
    others = np.ones(probes.shape, np.float32), np.zeros(probes.shape, bool), np.zeros(probes.shape, np.uint8)
    boxes = Boxes(solution, probes.traces, mean_psf=True)
    return probes.response(lambda image: boxes.sums((image, *others)).flux.T)


@functools.lru_cache(maxsize=2)
def _tables(solution: FocalPlaneSolution) -> np.ndarray:
    """Stamps of twice 4 × 4 values: the PSF in the box, then a continuum that has unit flux in each row."""
    channels, phases = solution.instrument.channels, np.arange(PHASES + 1)
    x, y = traces_of(solution)[0].mean_dispersion(np.array([channels.first, channels.last]))
    tilt = np.diff(x)[0] / np.diff(y)[0]
    rows, columns = (PHASES * (np.arange(-1, 3) + origin) - phases[:, None] for origin in (BELOW, SIDE))
    rows, columns = rows[:, None, :, None], columns[None, :, None, :]
    # The profile across the dispersion is the PSF summed along the tilted trace.
    slant = TABLE_X + tilt * TABLE_Y[:, None]
    place = np.interp(slant, TABLE_X, np.arange(len(TABLE_X)))
    left = np.minimum(place.astype(int), len(TABLE_X) - 2)
    every_row, across = np.arange(len(TABLE_Y))[:, None], TABLE_X[columns] - tilt * TABLE_Y[rows]
    box = (2 - np.maximum(np.abs(TABLE_Y[rows]), 1)) * (2 - np.maximum(np.abs(TABLE_X[columns]), 1))
    stamps = []
    for table in (table_at(solution.psf, wavelength) for wavelength in channels.centres):
        slanted = table[:, every_row, left] * (left + 1 - place) + table[:, every_row, left + 1] * (place - left)
        continuum = np.array([np.interp(across, TABLE_X, profile) for profile in slanted.sum(axis=1) / PHASES])
        stamps.append(np.stack([table[:, rows, columns] * box, continuum], axis=3).transpose(1, 2, 0, 3, 4, 5))
    return np.ascontiguousarray(np.reshape(stamps, (channels.count, PHASES + 1, PHASES + 1, -1, 32)), np.float32)


@kernel
def _sum_boxes(
    first: int,
    last: int,
    tables: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    terms: np.ndarray,
    pixels: Pixels,
    background: np.ndarray,
    sums: BoxSums,
) -> None:
    data, deviation, mask, pixel_flags = pixels
    flux, variance, coverage, flags = sums
    stamp, count, (rows, columns) = np.empty(32, np.float32), x.shape[1], data.shape
    for n in range(first, last):
        for k in range(count):
            before, after = max(k - 1, 0), min(k + 1, count - 1)
            make_stamp(tables, k, x[n, k], y[n, k], terms, n, stamp)
            left, bottom = int(np.floor(x[n, k])) - 1, int(np.floor(y[n, k])) - 1
            total = squares = whole = seen = np.float32(0)
            bits = 0 if -0.5 <= x[n, k] < columns - 0.5 and -0.5 <= y[n, k] < rows - 0.5 else _OFF_DETECTOR
            for row in range(4):
                for column in range(4):
                    weight, j, i = stamp[4 * row + column], bottom + row, left + column
                    expected = weight * stamp[16 + 4 * row + column]
                    whole += expected
                    found = _REPAIRED
                    if at(j) < at(rows) and at(i) < at(columns):
                        found = pixel_flags[at(j), at(i)]
                        if mask[at(j), at(i)]:
                            found |= _REPAIRED
                        else:
                            total += weight * (data[at(j), at(i)] - background[n])
                            squares += (weight * deviation[at(j), at(i)]) ** 2
                            seen += expected
                    if found and abs(i - x[n, k]) <= 1.5 and abs(j - y[n, k]) <= 1.5:
                        bits |= found
            scale = abs(y[n, after] - y[n, before]) / (after - before) / seen
            flux[k, n], variance[k, n] = total * scale, squares * scale * scale
            coverage[k, n], flags[k, n] = seen / whole, bits
