"""From the spectra of a list of lenslets to a `Cube`: amplitude correction, mask, flags, errors and header."""

import numpy as np
from astropy.io import fits

from ..flags import DQ
from ..focalplane.offset import Offset
from ..focalplane.probes import LinearResponse
from ..focalplane.solution import FocalPlaneSolution
from ..focalplane.traces import Traces, on_lattice, traces_of
from ..spectra.build import build_cube
from ..spectra.cube import Cube
from ..spectra.filters import ChannelFilters
from .boxes import BoxSums
from .budget import BackgroundNoise, systematic_error

#: A spaxel with less than this share of its signal on usable pixels is masked.
_LEAST_COVERAGE = 0.3
#: The last bits of a matrix product depend on the threads of BLAS, and the bytes of a cube must not.
_DECIMALS = 8


def offset_cards(offset: Offset, *, measured: bool) -> fits.Header:
    return fits.Header(
        [
            ("OFFSETX", round(offset.dx, 4), "[pixel] shift from the solution"),
            ("OFFSETY", round(offset.dy, 4), "[pixel] shift from the solution"),
            ("OFFERRX", round(offset.dx_error, 4), "[pixel] its standard deviation"),
            ("OFFERRY", round(offset.dy_error, 4), "[pixel] its standard deviation"),
            ("OFFROT", round(offset.rotation, 6), "[deg] rotation from the solution"),
            ("OFFSCALE", round(offset.scale, 8), "magnification from the solution"),
            ("OFFSRC", "measured" if measured else "given", "the offset was measured or given"),
            ("OFFSURE", offset.reliable, "the frame could tell the offset"),
        ]
    )


def assemble(
    spectra: BoxSums,
    response: LinearResponse,
    background: BackgroundNoise,
    solution: FocalPlaneSolution,
    traces: Traces,
    header: fits.Header,
) -> Cube:
    """``header`` holds the ``METHOD`` and the `offset_cards`."""
    instrument, present = solution.instrument, traces_of(solution)[1]
    inherited = solution.quality[present].astype(np.uint16) & np.uint16(DQ.DEAD_LENSLET | DQ.POOR_SOLUTION)
    flags, amplitude = spectra.flags | inherited, solution.amplitude[present].astype(np.float32)
    usable = (spectra.coverage >= _LEAST_COVERAGE) & ((flags & np.uint16(DQ.DEAD_LENSLET | DQ.OFF_DETECTOR)) == 0)
    flux, deviation, coverage = (
        on_lattice(np.where(usable & (amplitude > 0), values, np.float32(np.nan)), present)
        for values in (spectra.flux, np.sqrt(spectra.variance), spectra.coverage)
    )
    syserr = systematic_error(flux, coverage, solution, header["METHOD"], header["OFFERRY"])
    amplitude = solution.amplitude.astype(np.float32)
    shared = background.variance * np.outer(response.constant, response.constant)
    covariance = response.covariance + shared
    share = float(np.trace(shared) / np.trace(covariance))
    header["BKGERR"] = round(share, 6), "background's share of a spaxel's variance"
    header["BKGAREA"] = round(background.lenslets, 1), "lenslets that share an error of the background"
    if header.get("READVAR", 0) > 0:
        header["DARKERR"] = (
            round(header.get("DARKVAR", 0) / header["READVAR"], 4),
            "master dark's share of unlit variance",
        )
    return build_cube(
        flux / amplitude,
        deviation / (amplitude * np.float32(np.sqrt(1 - share))),
        np.isnan(flux),
        dq=on_lattice(flags, present, DQ.OFF_DETECTOR),
        syserr=syserr / amplitude,
        detpos=on_lattice(traces.coefficients[:, 0].astype(np.float32), present),
        filters=ChannelFilters(instrument.channels.grid, response.profiles.round(_DECIMALS)),
        correlation=(covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))).round(_DECIMALS),
        header=header,
        instrument=instrument,
    )
