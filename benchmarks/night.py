"""Full-size raw files for the benchmark: as many, and as long, as those of a real night."""

import os
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from astropy.io import fits

from p1640cube import Instrument, synthetic_image
from p1640cube.simulation import scenes, sources
from p1640cube.simulation.optics import sensitivity, true_solution
from p1640cube.simulation.ramps import flawed_pixels, saturating_rate, simulate_ramp, write_raw

INSTRUMENT = Instrument()
LASERS = (1.13, 1.25, 1.37, 1.49, 1.58, 1.70)


def write_night(folder: Path, exposures: int, long_reads: int) -> None:
    """``calib/``, ``science/`` (speckles and twilight in turn), and ``long_calib/`` and ``long/`` if asked for."""
    solution, pixels, grid = true_solution(INSTRUMENT), flawed_pixels(INSTRUMENT, 1), INSTRUMENT.channels.grid
    written = []

    def expose(subfolder: str, light: np.ndarray | None, reads: int, kind: str, **cards: object) -> Path:
        rates = 0.0 if light is None else light * (0.7 * saturating_rate(INSTRUMENT, reads) / light.max())
        start = datetime(2009, 3, 15, 3) + timedelta(minutes=4 * len(written))
        header = {"IMAGETYP": kind, "DATE-OBS": start.isoformat(), **cards}
        ramp = simulate_ramp(
            rates, INSTRUMENT, reads=reads, seed=len(written), header=header, pixels=pixels, cosmic_rate=5e-6
        )
        written.append(write_raw(ramp, folder / subfolder / f"{len(written):04d}.fits"))
        return written[-1]

    sunlight = sources.moon(grid) * sensitivity(INSTRUMENT.channels)
    halo = scenes.speckles(scenes.Field(INSTRUMENT), scenes.aberrations(np.random.default_rng(0)))
    speckles = synthetic_image(solution, halo * sunlight[:, None, None], offset=(0.7, -0.5))
    moon = synthetic_image(solution, sunlight)
    for _ in range(7):
        expose("calib", None, 20, "dark")
    for _ in range(6):
        expose("calib", np.ones(INSTRUMENT.detector.shape, np.float32), 10, "lamp")
    for wavelength in LASERS:
        expose("calib", synthetic_image(solution, np.isclose(grid, wavelength) * 1.0), 4, "laser", WAVELEN=wavelength)
    for _ in range(4):
        expose("calib", moon, 10, "moon")
    twilight = synthetic_image(solution, sunlight, offset=(-1.3, 0.4))
    originals = [expose("science", scene, 20, "object") for scene in (speckles, twilight)]
    for number in range(2, exposures):
        _link(originals[number % 2], folder / "science" / f"more{number:04d}.fits")
    if long_reads:
        for _ in range(3):
            expose("long_calib", None, long_reads, "dark")
        expose("long", speckles, long_reads, "object")


def _link(original: Path, copy: Path) -> None:
    """Another exposure with the same reads, which takes no more room."""
    header = fits.getheader(original)
    header["DATFILE"] = copy.with_suffix(".dat").name
    fits.PrimaryHDU(header=header).writeto(copy)
    os.link(original.with_suffix(".dat"), copy.with_suffix(".dat"))


if __name__ == "__main__":
    write_night(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
