"""
The kernel that turns reads into count rates (paper §4.1.1 to §4.1.4).

It works on the increments between reads. Their covariance is tridiagonal: photon noise on the diagonal,
and the read noise that neighbours share. A saturated or hit increment is simply left out.
"""

from typing import NamedTuple

import numpy as np

from ..flags import DQ
from ..kernels import kernel
from .samples import Encoded, decode_row

_LEFT_OUT = np.float32(1e30)
_SATURATED, _COSMIC_RAY, _BAD = int(DQ.SATURATED), int(DQ.COSMIC_RAY), int(DQ.BAD_PIXEL)
_FIRST_READ_ONLY, _NO_RATE = int(DQ.FIRST_READ_ONLY), int(DQ.NO_RATE)
_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)


class Settings(NamedTuple):
    """Scalars of the fit, all ``float32``."""

    read_time: np.float32
    gain: np.float32
    saturation: np.float32
    #: One plus the master dark's variance, in units of that of a single dark.
    dark_factor: np.float32
    reset_variance: np.float32
    threshold: np.float32
    #: The paper's test on the ratio to the median increment; 0 for the test against noise.
    ratio: np.float32
    #: Fractional change of the source between reads, which is no cosmic ray.
    variability: np.float32
    ordinary: np.float32


@kernel
def fit_rows(
    start: int,
    stop: int,
    ramp: Encoded,
    dark: Encoded,
    maps: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    settings: Settings,
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill rate, variance, flags and mask from the maps of read noise, dark current, flat and bad pixels."""
    reads, _, columns = ramp[0].shape
    steps = np.empty((reads, columns), np.float32)
    work = np.empty((12, columns), np.float32)
    first, peak, high, low, total, guess = work[0], work[1], work[2], work[3], work[4], work[5]
    read_variance, photons = np.empty(columns, np.float32), np.empty(columns, np.float32)
    suspect, scratch = np.empty(columns, np.bool_), np.empty(reads, np.float32)
    count = np.float32(reads - 1)
    # The screen is looser than the test, because it compares with a mean and not with the median.
    screen = (np.float32(0.7) * settings.threshold) ** 2
    always = settings.ratio > 0 or reads < 2
    for y in range(start, stop):
        rate, variance, flags, mask = out[0][y], out[1][y], out[2][y], out[3][y]
        noise, current, flat, bad = maps[0][y], maps[1][y], maps[2][y], maps[3][y]
        _load_steps(ramp, dark, y, steps, work)
        for x in range(columns):
            read_variance[x] = noise[x] * noise[x] * settings.dark_factor
            photons[x] = max(current[x], _ZERO) * settings.read_time * settings.dark_factor / settings.gain
        for x in range(columns):
            spread = max(high[x] * count - total[x], total[x] - low[x] * count) / max(count - _ONE, _ONE)
            expected = _TWO * read_variance[x] + photons[x] + max(low[x], _ZERO) / settings.gain
            suspect[x] = (spread * spread > screen * expected) | (peak[x] >= settings.saturation) | always
            flags[x] = _BAD * bad[x]
        for x in range(columns):
            if suspect[x]:
                good = reads if peak[x] < settings.saturation else _unsaturated(ramp, y, x, settings.saturation)
                noise_floor = _TWO * read_variance[x] + photons[x]
                found, guess[x] = _examine(steps, x, reads, good, noise_floor, settings, scratch)
                flags[x] |= found
        for x in range(columns):
            photons[x] += max(guess[x], _ZERO) / settings.gain
        if settings.ordinary:
            _ordinary_slopes(steps, read_variance, photons, rate, variance)
        else:
            _optimal_slopes(steps, read_variance, photons, work, rate, variance)
        for x in range(columns):
            mask[x] = bad[x]
            if flags[x] & _NO_RATE:
                rate[x], variance[x], mask[x] = np.nan, np.nan, True
            elif flags[x] & _FIRST_READ_ONLY:
                rate[x], mask[x] = first[x], bad[x] or reads > 1
                variance[x] = read_variance[x] + photons[x] + settings.reset_variance + max(first[x], 0) / settings.gain
        for x in range(columns):
            scale = _ONE / (settings.read_time * flat[x])
            rate[x] *= scale
            variance[x] *= scale * scale


@kernel
def _load_steps(ramp: Encoded, dark: Encoded, y: int, steps: np.ndarray, work: np.ndarray) -> None:
    """Dark-subtracted increments of a row, with their extremes, their sum and their ordinary slope."""
    reads, columns = steps.shape
    first, peak, high, low, total, guess = work[0], work[1], work[2], work[3], work[4], work[5]
    raw, level, previous = work[6], work[7], work[8]
    decode_row(ramp, 0, y, peak)
    decode_row(dark, 0, y, level)
    for x in range(columns):
        first[x] = previous[x] = peak[x] - level[x]
    high[:], low[:], guess[:] = -_LEFT_OUT, _LEFT_OUT, _ZERO
    for read in range(1, reads):
        decode_row(ramp, read, y, raw)
        decode_row(dark, read, y, level)
        step, weight = steps[read - 1], np.float32(6 * read * (reads - read) / (reads * (reads * reads - 1)))
        for x in range(columns):
            value = raw[x] - level[x]
            step[x] = value - previous[x]
            previous[x] = value
            peak[x] = raw[x] if raw[x] > peak[x] else peak[x]
        for x in range(columns):
            high[x] = step[x] if step[x] > high[x] else high[x]
            low[x] = step[x] if step[x] < low[x] else low[x]
            guess[x] += weight * step[x]
    for x in range(columns):
        total[x] = previous[x] - first[x]


@kernel
def _unsaturated(ramp: Encoded, y: int, x: int, saturation: float) -> int:
    samples, swap, flip = ramp
    for read in range(len(samples)):
        value = np.int64(samples[read, y, x])
        if (((value >> 8) | (value << 8) & 0xFFFF) if swap else value) ^ flip >= saturation:
            return read
    return len(samples)


@kernel
def _examine(
    steps: np.ndarray, x: int, reads: int, good: int, noise_floor: float, settings: Settings, ordered: np.ndarray
) -> tuple[int, float]:
    """Leave out the saturated and hit increments of one pixel. Return its flags and its mean increment."""
    flags = _SATURATED if good < reads else 0
    count = max(good - 1, 0)
    for index in range(count, reads - 1):
        steps[index, x] = _LEFT_OUT
    if count == 0:
        return flags | (_FIRST_READ_ONLY if good else _NO_RATE), 0.0
    for index in range(count):
        place = index
        while place and ordered[place - 1] > steps[index, x]:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = steps[index, x]
    # Of two increments, a hit can only be in the larger.
    median = ordered[0] if count == 2 else (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    variance = noise_floor + max(median, 0) / settings.gain + (settings.variability * median) ** 2
    limit = settings.threshold * np.sqrt(variance * (3 if count == 2 else 1 + 1 / count))
    kept, total = 0, 0.0
    for index in range(count):
        step = steps[index, x]
        hit = step > settings.ratio * median > 0 if settings.ratio else abs(step - median) > limit
        if hit:
            steps[index, x] = _LEFT_OUT
            flags |= _COSMIC_RAY
        else:
            kept, total = kept + 1, total + step
    if 2 * kept < count:
        return flags | _NO_RATE, 0.0
    return flags, total / kept


@kernel
def _optimal_slopes(
    steps: np.ndarray,
    read_variance: np.ndarray,
    photons: np.ndarray,
    work: np.ndarray,
    slope: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Generalised least squares, by one forward pass of the LDL' factorisation of the covariance."""
    pivot, ones, data, precision, total = work[7], work[8], work[9], work[10], work[11]
    work[7:] = _ZERO
    for index in range(len(steps) - 1):
        step = steps[index]
        for x in range(step.size):
            carry, used = read_variance[x] * pivot[x], step[x] < _LEFT_OUT
            inverse = _ONE / (photons[x] + (_TWO - carry) * read_variance[x])
            pivot[x] = inverse if used else _ZERO
            ones[x] = _ONE + carry * ones[x]
            data[x] = (step[x] if used else _ZERO) + carry * data[x]
        for x in range(step.size):
            weight = ones[x] * pivot[x]
            precision[x] += weight * ones[x]
            total[x] += weight * data[x]
    for x in range(slope.size):
        variance[x] = _ONE / precision[x]
        slope[x] = total[x] * variance[x]


@kernel
def _ordinary_slopes(
    steps: np.ndarray, read_variance: np.ndarray, photons: np.ndarray, slope: np.ndarray, variance: np.ndarray
) -> None:
    """Ordinary least squares with a free intercept for each unbroken run of reads."""
    for x in range(slope.size):
        weights = squares = total = 0.0
        begin = 0
        for end in range(len(steps)):
            if end == len(steps) - 1 or steps[end, x] >= _LEFT_OUT:
                for index in range(begin, end):
                    weight = (index - begin + 1) * (end - index)
                    weights, squares, total = weights + weight, squares + weight**2, total + weight * steps[index, x]
                begin = end + 1
        slope[x] = total / weights
        variance[x] = 2 * read_variance[x] / weights + photons[x] * squares / weights**2
