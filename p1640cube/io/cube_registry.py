"""Importing this connects ``Cube.read`` and ``Cube.write`` to astropy's I/O registry."""

from typing import Any

from astropy.io import registry

from ..spectra.cube import Cube
from .cube_fits import read_cube, write_cube


def _is_fits(*arguments: Any, **options: Any) -> bool:
    """FITS is the only format, so its reader gets to say what is wrong with any other file."""
    return True


registry.register_reader("fits", Cube, read_cube, force=True)
registry.register_writer("fits", Cube, write_cube, force=True)
registry.register_identifier("fits", Cube, _is_fits, force=True)
