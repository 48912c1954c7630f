"""Telling cosmic rays from starlight where the ramp alone cannot."""

import numpy as np
from astropy.stats import mad_std

from .dark import MasterDark
from .ramp import Ramp
from .samples import release


def hits_in_image(rate: np.ndarray, variance: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Find cosmic rays in an image of one or two reads, sparing the spectra."""
    from astroscrappy import detect_cosmics

    rate = np.where(mask, 0, rate)
    variance = np.where(mask, np.median(variance[~mask]) if not mask.all() else 1, variance)
    found, _ = detect_cosmics(rate, inmask=mask, invar=variance, sigclip=5, objlim=2, satlevel=np.inf, niter=1)
    # Spectra are as narrow as cosmic rays across the dispersion, but never along it. Even a laser spot has
    # a third of its peak in the pixel above or below, and a masked neighbour may hide as much.
    padded = np.pad(np.where(mask, np.inf, rate), ((1, 1), (0, 0)), constant_values=np.inf)
    neighbour = np.maximum(np.maximum(padded[:-2], padded[2:]), 0)
    return found & (rate - 4 * neighbour > 5 * np.sqrt(variance))


def source_variability(ramp: Ramp, dark: MasterDark) -> float:
    """Fractional scatter, beyond noise, of the increments of the brightest pixels: seeing and cloud."""
    reads = min(len(ramp.data), 20)
    if reads < 4:
        return 0.0
    rows = np.s_[8 :: max(ramp.shape[1] // 64, 1)]
    sample = ramp.data[:reads, rows]
    gained = np.minimum(sample[1].astype(np.int32) - sample[0], sample[3].astype(np.int32) - sample[2])
    gained[dark.bad[rows] | (sample[-1] >= ramp.saturation)] = 0
    y, x = np.unravel_index(np.argpartition(gained.ravel(), -100)[-100:], gained.shape)
    steps = np.diff(sample[:, y, x].astype(float), axis=0)
    release(ramp.data)
    level = np.median(steps, axis=0)
    noise = 2 * dark.read_noise[rows][y, x] ** 2 + np.abs(level) / ramp.gain
    bright = level > 10 * np.sqrt(noise)
    if bright.sum() < 10:
        return 0.0
    scatter = mad_std(np.diff(steps[:, bright] / level[bright], axis=0)) ** 2 / 2
    scatter = max(scatter, np.median(np.var(steps[:, bright] / level[bright], axis=0, ddof=1)))
    return float(np.sqrt(max(scatter - 2 * np.median(noise[bright] / level[bright] ** 2), 0)))
