"""Toy spectra of the simulated sources: Fλ at wavelengths in microns, of order 1. They are not for science."""

import numpy as np

_SECOND_RADIATION_CONSTANT = 14387.77
_RYDBERG = 10.96776
#: Centre and width, in microns, and optical depth.
_METHANE = ((1.0, 0.025, 1.2), (1.16, 0.04, 2.0), (1.39, 0.055, 2.6), (1.71, 0.06, 2.6), (1.8, 0.05, 1.5))


def _blackbody(wavelength: np.ndarray, temperature: float) -> np.ndarray:
    exponent = _SECOND_RADIATION_CONSTANT / temperature
    return (1.25 / wavelength) ** 5 * np.expm1(exponent / 1.25) / np.expm1(exponent / wavelength)


def _absorbed(wavelength: np.ndarray, bands: tuple[tuple[float, float, float], ...]) -> np.ndarray:
    return np.exp(-sum(depth * np.exp(-0.5 * ((wavelength - centre) / width) ** 2) for centre, width, depth in bands))


def star(wavelength: np.ndarray) -> np.ndarray:
    """An F star: a black body with the Paschen and Brackett lines."""
    levels = [(3, upper) for upper in range(5, 9)] + [(4, upper) for upper in range(9, 15)]
    lines = tuple((1 / (_RYDBERG * (lower**-2 - upper**-2)), 0.005, 0.6 / upper) for lower, upper in levels)
    return _blackbody(wavelength, 6500) * _absorbed(wavelength, lines)


def moon(wavelength: np.ndarray) -> np.ndarray:
    """Reddened sunlight."""
    return _blackbody(wavelength, 5772) * wavelength / 1.25


def disc(wavelength: np.ndarray) -> np.ndarray:
    """Sunlight that comes back through methane and haze, as from Titan."""
    return _blackbody(wavelength, 5772) * (0.08 + _absorbed(wavelength, _METHANE))


def companion(wavelength: np.ndarray) -> np.ndarray:
    """A T dwarf."""
    return _blackbody(wavelength, 2500) * _absorbed(wavelength, _METHANE)
