"""Cubes from the original Project 1640 pipeline: bare data in the primary HDU."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..errors import P1640Error, warn
from ..instrument import Instrument
from ..spectra.build import nominal_wcs
from ..spectra.cube import Cube
from .atomic import PathLike
from .cube_hdus import plain_header, wcs_of
from .fits_scan import primary_header
from .raw_header import normalised

#: What changed when the instrument went to 32 channels. The height keeps the dispersion of the paper.
_LATER_EPOCH = {"channels": {"first": 0.969, "last": 1.797, "count": 32}, "lattice": {"height": 30.0}}


def legacy_cube(path: PathLike, hdu: fits.PrimaryHDU, instrument: Instrument | None, unit: Any) -> Cube:
    if len(hdu.shape) != 3:
        raise P1640Error(f"is no cube: its primary HDU has shape {hdu.shape}; raw files go through reduce first")
    header = primary_header(Path(path))
    data = np.array(hdu.data, np.float32)
    wcs = wcs_of(header)
    if wcs is None or wcs.wcs.spec != 2:
        instrument = _instrument_for(data.shape, instrument)
        wcs = nominal_wcs(data.shape, _pointing(path, header, instrument), instrument)
    # Lenslets outside the field hold zeros.
    mask = ~np.isfinite(data) | ~np.nan_to_num(data).any(axis=0)
    unit = _unit(path, header) if unit is None else unit
    return Cube(data, mask=mask, wcs=wcs, meta=plain_header(header), unit=unit, instrument=instrument)


def _instrument_for(shape: tuple[int, ...], given: Instrument | None) -> Instrument:
    candidates = [given] if given else [Instrument(), Instrument().updated(_LATER_EPOCH)]
    for instrument in candidates:
        if instrument.channels.count == shape[0]:
            if given is None and max(shape[1:]) > 2 * max(instrument.lattice.shape):
                raise P1640Error(f"has planes of {shape[1:]} pixels, so it is a raw ramp and no cube; reduce it first")
            return instrument
    counts = " or ".join(str(instrument.channels.count) for instrument in candidates)
    raise P1640Error(f"has {shape[0]} planes, not {counts}, and no wavelengths; pass an instrument with its channels")


def _pointing(path: PathLike, header: fits.Header, instrument: Instrument) -> fits.Header:
    """RA and DEC in degrees, read as those of a raw file are."""
    aliases = instrument.keywords.ra + instrument.keywords.dec
    cards = fits.Header([card for card in header.cards if card.keyword in (*aliases, "EQUINOX")])
    # A raw header must have a date, which has no bearing on the pointing.
    cards[instrument.keywords.date[0]] = "2000-01-01T12:00:00"
    pointing, doubts = normalised(cards, instrument.keywords)
    for doubt in doubts:
        warn(f"{path}: {doubt}")
    return pointing


def _unit(path: PathLike, header: fits.Header) -> u.UnitBase | None:
    if not (text := str(header.get("BUNIT", "")).strip()):
        return None
    for spelling in (text.lower(), text) if "ADU" in text else (text, text.lower()):
        if not isinstance(unit := u.Unit(spelling, parse_strict="silent"), u.UnrecognizedUnit):
            return unit
    warn(f"{path}: the unit {text!r} is not understood, so the cube has none; state it with unit=")
    return None
