import shutil
import warnings
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import p1640cube
from p1640cube.cli import main
from p1640cube.simulation.optics import true_solution


@pytest.fixture(scope="session")
def small():
    return p1640cube.Instrument().updated({"detector": {"shape": [384, 384]}, "lattice": {"shape": [52, 52]}})


@pytest.fixture(scope="session")
def tiny():
    return p1640cube.Instrument().updated({"detector": {"shape": [128, 128]}, "lattice": {"shape": [22, 22]}})


@pytest.fixture(scope="session")
def optics(small):
    """The true focal plane of the simulated night."""
    return true_solution(small)


@pytest.fixture(scope="session")
def night(small, tmp_path_factory):
    """A simulated night with its library and its cubes. Tests only read it."""
    root = tmp_path_factory.mktemp("night")
    truth = p1640cube.simulate_night(root, instrument=small)
    assert not p1640cube.calibrate(root / "calib", root / "library", instrument=small).failures
    report = p1640cube.reduce(root / "science", root / "library", root / "reduced", coadd=True)
    assert not report.failures
    raw = [root / "science" / f"{stem}.fits" for stem in truth["offsets"]]
    cubes = [outcome.products[0] for outcome in report.outcomes]
    return SimpleNamespace(
        root=root,
        library=root / "library",
        truth=truth,
        raw=dict(zip(("standard", "disc", "occulted", "again"), raw, strict=True)),
        cubes=dict(zip(("standard", "disc", "occulted", "again"), cubes, strict=False)),
        solution=next((root / "library").glob("solution_*.asdf")),
    )


@pytest.fixture
def library(night, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(night.library, tmp_path / "library")


@pytest.fixture
def command():
    def run(*arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return run
