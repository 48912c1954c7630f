"""PSF-weighted sums over 3 × 3 pixels (paper Eqs. 11 and 12)."""

import functools
from typing import NamedTuple

import numpy as np

from ..flags import DQ
from ..focalplane.probes import Probes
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
def box_response(solution: FocalPlaneSolution) -> tuple[np.ndarray, np.ndarray]:
    """The channels' profiles, and their covariance for pixels of unit variance."""
    probes = Probes(solution)
    others = np.ones(probes.shape, np.float32), np.zeros(probes.shape, bool), np.zeros(probes.shape, np.uint8)
    boxes = Boxes(solution, probes.traces, mean_psf=True)
    return probes.response(lambda image: boxes.sums((image, *others)).flux.T)


@functools.lru_cache(maxsize=2)
def _tables(solution: FocalPlaneSolution) -> np.ndarray:
    """Stamps of 18 values: the PSF in the box, then a continuum that has unit flux in each row."""
    channels, phases = solution.instrument.channels, np.arange(PHASES + 1)
    x, y = traces_of(solution)[0].mean_dispersion(np.array([channels.first, channels.last]))
    tilt = np.diff(x)[0] / np.diff(y)[0]
    rows, columns = (PHASES * (np.arange(-1, 2) + origin) + PHASES // 2 - phases[:, None] for origin in (BELOW, SIDE))
    rows, columns = rows[:, None, :, None], columns[None, :, None, :]
    # The profile across the dispersion is the PSF summed along the tilted trace.
    slant = TABLE_X + tilt * TABLE_Y[:, None]
    place = np.interp(slant, TABLE_X, np.arange(len(TABLE_X)))
    left = np.minimum(place.astype(int), len(TABLE_X) - 2)
    every_row, across = np.arange(len(TABLE_Y))[:, None], TABLE_X[columns] - tilt * TABLE_Y[rows]
    stamps = []
    for table in (table_at(solution.psf, wavelength) for wavelength in channels.centres):
        slanted = table[:, every_row, left] * (left + 1 - place) + table[:, every_row, left + 1] * (place - left)
        continuum = np.array([np.interp(across, TABLE_X, profile) for profile in slanted.sum(axis=1) / PHASES])
        stamps.append(np.stack([table[:, rows, columns], continuum], axis=3).transpose(1, 2, 0, 3, 4, 5))
    return np.ascontiguousarray(np.reshape(stamps, (channels.count, PHASES + 1, PHASES + 1, -1, 18)), np.float32)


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
    stamp, count, half = np.empty(18, np.float32), x.shape[1], np.float32(0.5)
    for k in range(count):
        before, after = max(k - 1, 0), min(k + 1, count - 1)
        for n in range(first, last):
            make_stamp(tables, k, x[n, k] + half, y[n, k] + half, terms, n, stamp)
            left, bottom = int(np.floor(x[n, k] + half)) - 1, int(np.floor(y[n, k] + half)) - 1
            total = squares = whole = seen = np.float32(0)
            bits = 0
            for row in range(3):
                for column in range(3):
                    weight = stamp[3 * row + column]
                    expected = weight * stamp[9 + 3 * row + column]
                    whole += expected
                    if not (0 <= bottom + row < data.shape[0] and 0 <= left + column < data.shape[1]):
                        bits |= _OFF_DETECTOR if row == column == 1 else _REPAIRED
                        continue
                    j, i = at(bottom + row), at(left + column)
                    bits |= pixel_flags[j, i]
                    if mask[j, i]:
                        bits |= _REPAIRED
                    else:
                        total += weight * (data[j, i] - background[n])
                        squares += (weight * deviation[j, i]) ** 2
                        seen += expected
            scale = abs(y[n, after] - y[n, before]) / (after - before) / seen
            flux[k, n], variance[k, n] = total * scale, squares * scale * scale
            coverage[k, n], flags[k, n] = seen / whole, bits
