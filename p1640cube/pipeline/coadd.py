"""The mean cube of a target's night."""

from pathlib import Path

from ..errors import warn
from ..headers import set_warnings, to_card_text
from ..io.cube_fits import read_cube, write_cube
from ..spectra.combine import mean_cube
from . import fingerprints
from .layout import MEAN_CUBE
from .report import Outcome, attempt


def coadd_folder(folder: Path, *, overwrite: bool) -> Outcome:
    """Average all whole exposures in a folder, those of earlier runs too."""
    path = folder / MEAN_CUBE
    return attempt(path, lambda: _coadded(path, overwrite))


def _coadded(path: Path, overwrite: bool) -> Outcome:
    members, prints, unsure = [], [], []
    for cube in sorted(path.parent.glob("*_cube.fits")):
        header = fingerprints.header_of(cube)
        if cube != path and "RAWSUM" in header and "READNUM" not in header:
            members.append(cube)
            prints.append([header.get(card) for card in fingerprints.COVERS])
            unsure += [] if header.get("OFFSURE", True) else [cube.name]
    cards = dict(zip(fingerprints.COVERS, map(fingerprints.digest, zip(*prints, strict=True)), strict=True))
    if path.exists() and not overwrite:
        if fingerprints.changes(fingerprints.header_of(path), cards):
            return Outcome(source=path, status="outdated", message=fingerprints.outdated_message(path, ["cubes"]))
        return Outcome(source=path, status="current", products=(path,))
    doubts = [f"the mean includes {len(unsure)} cubes of unsure registration, such as {unsure[0]}"] if unsure else []
    for doubt in doubts:
        warn(doubt)
    mean = mean_cube(map(read_cube, members))
    mean.meta.update(cards)
    set_warnings(mean.meta, doubts)
    for member in members:
        mean.meta.add_history(to_card_text(f"mean of {member.name}"))
    write_cube(mean, path, overwrite=True)
    return Outcome(source=path, status="done", products=(path,))
