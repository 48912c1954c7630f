"""Making, writing and opening the HDUs of any of our FITS files."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from ..errors import P1640Error, about
from .atomic import PathLike, atomic_path


def image_hdu(name: str, data: np.ndarray, dtype: str = ">f4", **cards: Any) -> fits.ImageHDU:
    # Handed a native array, astropy would swap its bytes in place, and then swap them back.
    return fits.ImageHDU(np.asarray(data, dtype), fits.Header(cards), name=name)


def array_in(hdus: fits.HDUList, name: str, dtype: Any = np.float32) -> np.ndarray | None:
    return hdus[name].data.astype(dtype) if name in hdus else None


def write_hdus(hdus: list[Any], path: PathLike, overwrite: bool) -> None:
    hdus[0].header["NEXTEND"] = len(hdus) - 1, "number of extensions"
    with atomic_path(path, overwrite=overwrite) as temporary:
        fits.HDUList(hdus).writeto(temporary, output_verify="silentfix")


@contextlib.contextmanager
def opened_fits(path: PathLike, kind: str, *, strict: bool = False) -> Iterator[fits.HDUList]:
    """
    Open a file so that any damage, also that found inside the block, becomes a one-line error.

    With ``strict``, for files that no other program should have written, all that astropy warns of is damage.
    """
    with about(path), Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error" if strict else "ignore", AstropyUserWarning)
        warnings.filterwarnings("error", "File may have been truncated|Error validating header")
        try:
            with fits.open(file, lazy_load_hdus=False) as hdus:
                yield hdus
        except P1640Error:
            raise
        except (Warning, fits.VerifyError, OSError, EOFError, LookupError, TypeError, ValueError) as error:
            cause = str(error).split(". ")[0]
            raise P1640Error(f"is damaged, or no {kind} file ({cause}); make or copy it again") from error
