"""
The linear fit of many overlapping spectra to one image.

Each lenslet's own normal equations are banded, and are factorised once. Block Gauss-Seidel sweeps against
one shared residual image then settle what neighbours share.
"""

import numpy as np

from ..kernels import at, kernel, over_range
from .stamps import Bank
from .windows import Windows, bands_of, gather, over_bands, scatter, stamps_at

#: Penalties on second differences and on the fluxes themselves, relative to the weight of the data. They
#: scale with that weight, so that a channel has one profile at any brightness.
STIFFNESS, RIDGE = 2e-4, 1e-5


class SpectraFit:
    """Weighted least squares for ``flux[lenslet, piece]``. Call `weigh` before anything else."""

    def __init__(self, bank: Bank, windows: Windows) -> None:
        self.windows, self.stamps, self.bands = windows, stamps_at(bank, windows), bands_of(windows)
        count, pieces, size = self.stamps.shape
        starts = windows.starts
        reach = next((d for d in range(3, pieces) if np.all(np.abs(starts[:, d:] - starts[:, :-d]) >= size)), pieces)
        self._factors = np.empty((count, pieces, reach), np.float32)
        self._penalties = np.empty((count, pieces), np.float32)
        self._weight = np.zeros((0, 0), np.float32)

    def weigh(self, weight: np.ndarray) -> None:
        self._weight = weight
        over_range(_factorise, len(self.stamps), self.stamps, self.windows, weight, self._factors, self._penalties)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.stamps.shape[:2], np.float32)

    def sweep(self, residual: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Improve ``flux`` and ``residual`` in place, and return by how much each lenslet lowered chi-squared."""
        gains = np.empty(len(flux), np.float32)
        system = (self.stamps, self.windows, self._weight, self._factors, self._penalties)
        over_bands(_sweep, self.bands, *system, residual, flux, gains)
        return gains

    def solve(self, residual: np.ndarray, sweeps: int) -> np.ndarray:
        """Fit an image from scratch, and leave its residual in its place."""
        flux = self.zeros()
        for _ in range(sweeps):
            self.sweep(residual, flux)
        return flux

    def variances(self, combinations: np.ndarray) -> np.ndarray:
        """``[lenslet, combination]``: the variances of ``flux @ combinations``, with the neighbours held fixed."""
        count = combinations.shape[1]
        # Whole vectors of the processor are much faster than a ragged end.
        padded = np.pad(combinations, ((0, 0), (0, -count % 32))).astype(np.float32)
        out = np.empty((len(self.stamps), count), np.float32)
        over_range(_variances, len(out), self._factors, self._penalties, padded, out)
        return out


@kernel
def _factorise(
    first: int,
    last: int,
    stamps: np.ndarray,
    windows: Windows,
    weight: np.ndarray,
    factors: np.ndarray,
    penalties: np.ndarray,
) -> None:
    """Fill ``factors[n, k, d]`` with Cholesky's L[k, k - d], and 1 / L[k, k] at d = 0."""
    pieces, size, reach = stamps.shape[1], stamps.shape[2], factors.shape[2]
    starts = windows.starts
    weights, weighted = np.empty(windows.rows * windows.width, np.float32), np.empty(size, np.float32)
    band = np.zeros((pieces, reach))
    for n in range(first, last):
        gather(weight, windows.left[n], windows.bottom[n], windows.width, weights)
        for k in range(pieces):
            start = at(starts[n, k])
            for s in range(size):
                weighted[s] = weights[start + at(s)] * stamps[n, k, s]
            for d in range(min(reach, k + 1)):
                shift = starts[n, k] - starts[n, k - d]
                own, other, total = at(max(-shift, 0)), at(max(shift, 0)), np.float32(0)
                for s in range(size - abs(shift)):
                    total += weighted[own + at(s)] * stamps[n, k - d, other + at(s)]
                band[k, d] = total
        _penalise(band, _least_weight(weights, stamps[n, pieces // 2]), penalties[n])
        _cholesky(band)
        for k in range(pieces):
            for d in range(reach):
                factors[n, k, d] = band[k, d]


@kernel
def _least_weight(weights: np.ndarray, stamp: np.ndarray) -> np.float32:
    """What a piece would weigh if all its pixels were as noisy as the worst good one: a scale that masks spare."""
    least, norm = np.float32(1e20), np.float32(0)
    for weight in weights:
        least = weight if 0 < weight < least else least
    for value in stamp:
        norm += value * value
    return least * norm


@kernel
def _penalise(band: np.ndarray, floor: float, penalties: np.ndarray) -> None:
    """Add the penalties. ``penalties[0]`` is the ridge, and ``penalties[k]`` acts on the second difference at k."""
    pieces = len(band)
    penalties[0], penalties[pieces - 1] = RIDGE * floor, 0
    for k in range(1, pieces - 1):
        # Beside a dark stretch, whose pixels weigh most, a weaker penalty would let a bright spectrum ring.
        penalties[k] = STIFFNESS * max((band[k - 1, 0] + band[k, 0] + band[k + 1, 0]) / 3, floor)
    for k in range(1, pieces - 1):
        penalty = penalties[k]
        band[k - 1, 0] += penalty
        band[k, 0] += 4 * penalty
        band[k + 1, 0] += penalty
        band[k, 1] -= 2 * penalty
        band[k + 1, 1] -= 2 * penalty
        band[k + 1, 2] += penalty
    for k in range(pieces):
        band[k, 0] += penalties[0]


@kernel
def _cholesky(band: np.ndarray) -> None:
    reach = band.shape[1]
    for k in range(len(band)):
        count, diagonal = min(reach, k + 1), band[k, 0]
        remainder = diagonal
        for d in range(count - 1, 0, -1):
            row, total = at(k - d), band[k, d]
            for e in range(d + 1, count):
                total -= band[k, at(e)] * band[row, at(e - d)]
            total *= band[row, 0]
            band[k, d] = total
            remainder -= total * total
        # Rounding must not turn a direction that the data leave open into a negative one.
        band[k, 0] = 1 / np.sqrt(max(remainder, 1e-6 * diagonal))


@kernel
def _sweep(
    members: np.ndarray,
    stamps: np.ndarray,
    windows: Windows,
    weight: np.ndarray,
    factors: np.ndarray,
    penalties: np.ndarray,
    residual: np.ndarray,
    flux: np.ndarray,
    gains: np.ndarray,
) -> None:
    pieces, size, reach = stamps.shape[1], stamps.shape[2], factors.shape[2]
    starts, left, bottom, width = windows.starts, windows.left, windows.bottom, windows.width
    window, weights = np.empty(windows.rows * width, np.float32), np.empty(windows.rows * width, np.float32)
    step = np.empty(pieces, np.float32)
    for n in members:
        gather(residual, left[n], bottom[n], width, window)
        gather(weight, left[n], bottom[n], width, weights)
        for s in range(window.size):
            window[s] *= weights[s]
        for k in range(pieces):
            start, total = at(starts[n, k]), np.float32(0)
            for s in range(size):
                total += window[start + at(s)] * stamps[n, k, s]
            step[k] = total - penalties[n, 0] * flux[n, k]
        for k in range(1, pieces - 1):
            pull = penalties[n, k] * (flux[n, k - 1] - flux[n, k] - flux[n, k] + flux[n, k + 1])
            step[k - 1] -= pull
            step[k] += pull + pull
            step[k + 1] -= pull
        gain = np.float32(0)
        for k in range(pieces):
            total = step[k]
            for d in range(min(reach, k + 1) - 1, 0, -1):
                total -= factors[n, k, at(d)] * step[at(k - d)]
            step[k] = total * factors[n, k, 0]
            gain += step[k] * step[k]
        gains[n] = gain
        window[:] = 0
        for k in range(pieces - 1, -1, -1):
            start, change = at(starts[n, k]), step[k] * factors[n, k, 0]
            for d in range(1, min(reach, k + 1)):
                step[at(k - d)] -= factors[n, k, at(d)] * change
            flux[n, k] += change
            for s in range(size):
                window[start + at(s)] -= change * stamps[n, k, s]
        scatter(window, left[n], bottom[n], width, residual)


@kernel
def _variances(
    first: int, last: int, factors: np.ndarray, penalties: np.ndarray, combinations: np.ndarray, out: np.ndarray
) -> None:
    """With A = N + P and z = A⁻¹c, the variance is zᵀNz = cᵀz - zᵀPz."""
    (pieces, count), reach = combinations.shape, factors.shape[2]
    z, total = np.empty((pieces, count), np.float32), np.empty(count, np.float32)
    for n in range(first, last):
        for k in range(pieces):
            for c in range(count):
                total[c] = combinations[k, c]
            for d in range(1, min(reach, k + 1)):
                factor, row = factors[n, k, d], at(k - d)
                for c in range(count):
                    total[c] -= factor * z[row, c]
            for c in range(count):
                z[k, c] = total[c] * factors[n, k, 0]
        for k in range(pieces - 1, -1, -1):
            for c in range(count):
                total[c] = z[k, c]
            for d in range(1, min(reach, pieces - k)):
                factor, row = factors[n, at(k + d), d], at(k + d)
                for c in range(count):
                    total[c] -= factor * z[row, c]
            for c in range(count):
                z[k, c] = total[c] * factors[n, k, 0]
        total[:] = 0
        for k in range(pieces):
            below, above = at(max(k - 1, 0)), at(min(k + 1, pieces - 1))
            ridge, penalty = penalties[n, 0], penalties[n, k] * (k > 0)
            for c in range(count):
                bend = z[below, c] - z[k, c] - z[k, c] + z[above, c]
                total[c] += (combinations[k, c] - ridge * z[k, c]) * z[k, c] - penalty * bend * bend
        for c in range(out.shape[1]):
            out[n, c] = max(total[c], 0)
