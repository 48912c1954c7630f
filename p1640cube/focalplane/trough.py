"""
How far a measured spectrum lies from its true wavelengths, told by the water trough and the edges of the band.

The model is the calibration spectrum, seen through another column of water, times an unknown spectrum of the source
with a Gaussian-process prior. How rough that spectrum is, the data decide: a star leaves the shift sharply
defined, and a methane-banded source leaves it as uncertain as it is.
"""

import numpy as np

from .atmosphere import WATER_RANGE, transmission
from .basis import triangle_response
from .solution import FocalPlaneSolution

#: Correlation lengths, in microns, of the source's continuum and of its bands; and the strengths tried for the bands.
_CONTINUUM, _BANDS = 0.25, 0.035
_ROUGHNESS = np.array([0.003, 0.01, 0.03, 0.1, 0.3, 1.0])
#: Errors of the model, as shares of the spectrum's peak: in each triangle, and in each pixel. The fit magnifies the
#: second as it does noise, most of all between neighbouring triangles.
_MODEL_ERROR, _PIXEL_ERROR = 0.002, 0.002
#: Real bands are no Gaussian process: methane lies beside water. This is the bias, in channels, for a roughness of 1.
_BAND_BIAS = 0.2
#: Below this transmission the calibration spectrum says nothing of what drier air would pass.
_OPAQUE = 0.02
_SHIFTS, _COLUMNS, _ZOOMS = 9, 5, 3


def fit_trough(
    spectrum: np.ndarray, pixel_variance: float, solution: FocalPlaneSolution, expected: np.ndarray
) -> tuple[float, float]:
    """
    By how many microns a spectrum appears too red, and the error of that.

    ``spectrum`` is in triangles; ``expected`` is its likely shape on the grid, under the solution's water.
    """
    profiles, covariance = triangle_response(solution)
    channels = solution.instrument.channels
    grid, peak = channels.grid, np.abs(spectrum).max()
    data = spectrum / peak
    noise = covariance * (pixel_variance / peak**2 + _PIXEL_ERROR**2) + _MODEL_ERROR**2 * np.eye(len(data))
    expected = expected / (profiles @ expected).max()
    continuum, bands = _bumps(grid, _CONTINUUM), _bumps(grid, _BANDS)
    calibrated = transmission(grid, solution.water) + _OPAQUE

    def costs(shifts: np.ndarray, log_waters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus twice the log evidence, and chi-squared, ``[shift, water, roughness]``."""
        air = np.array([transmission(grid, water) + _OPAQUE for water in np.exp(log_waters)]) / calibrated
        design = _shifted(profiles, grid, shifts)[:, None] * (air * expected)[:, None]
        smooth, rough = (part @ part.swapaxes(2, 3) for part in (design @ continuum, design @ bands))
        root = np.linalg.cholesky((smooth + noise)[:, :, None] + rough[:, :, None] * _ROUGHNESS[:, None, None] ** 2)
        chi2 = np.sum(_forward_solved(root, data) ** 2, axis=-1)
        unusual = (log_waters - np.log(solution.water))[:, None] ** 2
        return chi2 + 2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1) + unusual, chi2

    centre, reach = np.array([0.0, np.log(solution.water)]), np.array([1.5 * channels.step, 1.6])
    for _ in range(_ZOOMS):
        shifts = centre[0] + reach[0] * np.linspace(-1, 1, _SHIFTS)
        log_waters = np.clip(centre[1] + reach[1] * np.linspace(-1, 1, _COLUMNS), *np.log(WATER_RANGE))
        cost, chi2 = costs(shifts, log_waters)
        odds = np.exp((cost.min() - cost) / 2)
        moments = [_moments(shifts, odds.sum(axis=(1, 2))), _moments(log_waters, odds.sum(axis=(0, 2)))]
        centre, width = np.transpose(moments)
        reach = np.maximum(3 * width, reach * (0.25, 0.4))
    misfit = np.average(chi2, weights=odds) / len(data)
    scatter = max(width[0], (shifts[1] - shifts[0]) / 2) * np.sqrt(max(misfit, 1))
    bias = _BAND_BIAS * channels.step * np.average(_ROUGHNESS, weights=odds.sum(axis=(0, 1)))
    return float(centre[0]), float(np.hypot(scatter, bias))


def _bumps(grid: np.ndarray, length: float) -> np.ndarray:
    """``[wavelength, bump]``: with unit normal coefficients, a process of unit variance and this correlation length."""
    centres = np.arange(grid[0] - length, grid[-1] + length, 0.6 * length)
    bumps = np.exp(-(((grid[:, None] - centres) / length) ** 2))
    return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)


def _shifted(profiles: np.ndarray, grid: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """``[shift, triangle, wavelength]``: the response to lines that land redward of their place."""
    place = np.interp(grid + shifts[:, None], grid, np.arange(len(grid)))
    below = np.minimum(place.astype(int), len(grid) - 2)
    return (profiles[:, below] * (below + 1 - place) + profiles[:, below + 1] * (place - below)).swapaxes(0, 1)


def _forward_solved(root: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Substitution for a stack of triangular matrices, which LAPACK would factorise all over again."""
    result = np.zeros(root.shape[:-1])
    for k, value in enumerate(data):
        result[..., k] = (value - np.einsum("...n,...n", root[..., k, :k], result[..., :k])) / root[..., k, k]
    return result


def _moments(values: np.ndarray, odds: np.ndarray) -> tuple[float, float]:
    mean = np.average(values, weights=odds)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=odds))
