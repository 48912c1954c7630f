import re

import numpy as np
import pytest
from astropy.table import Table
from PIL import Image

from p1640cube import collapse, plot, read

from .helpers import copy_raw, made_cube


def test_from_cubes_to_a_calibrated_spectrum(night, library, command, tmp_path):
    aperture = ("--radii", 8, 12)
    standard = (night.cubes["standard"], "--reference", night.root / "standard.ecsv", "--library", library, *aperture)
    assert "from the star at (26.0, 26.0)" in command("response", *standard).output
    assert "exists already" in command("response", *standard).output
    options = ("--library", library, "--output", tmp_path, "--response", "--template", night.root / "disc.ecsv")
    assert command("reduce", night.raw["disc"], *options).exit_code == 0
    cube, output = tmp_path / "Disc" / "2009-03-15" / "sim_0013_cube.fits", tmp_path / "disc.ecsv"
    result = command("spectrum", cube, "--at", 26, 26, *aperture, "--output", output, "--compare", options[-1])
    assert float(re.search(r"19 channels: ([\d.]+)%", result.output)[1]) < 4
    assert Table.read(output).colnames[:3] == ["wavelength", "flux", "uncertainty"]
    for file in output, next(library.glob("response_*_fit.asdf")):
        assert command("plot", file, "--output", tmp_path / "figure.png", "--overwrite").exit_code == 0


def test_a_given_offset_replaces_registration(night, command, tmp_path):
    options = ("--library", night.library, "--output", tmp_path, "--offset", 0.5, -1, "--residuals")
    assert command("reduce", night.raw["standard"].with_suffix(".dat"), *options).output.endswith("1 done\n")
    cube, model = (next(tmp_path.glob(f"*/*/*_{kind}.fits")) for kind in ("cube", "model"))
    assert read(cube).detpos[1, 26, 26] == pytest.approx(read(night.solution).y[26, 26] - 1)
    assert command("plot", model, "--output", tmp_path / "model.png").exit_code == 0


def test_exit_status_tells_failure_from_wrong_usage(night, command, tmp_path):
    reduce = ("reduce", "--library", night.library, "--output", tmp_path)
    missing = command(*reduce, tmp_path / "none.fits")
    assert (missing.exit_code, missing.stderr.count("Error: ")) == (1, 1)
    assert "none.fits: No such file" in missing.stderr
    for wrong in ("--method", "best"), ("--set", "sky.scale=2"), ("--residuals", "--method", "weighted"):
        assert command(*reduce, night.raw["standard"], *wrong).exit_code == 2
    assert command("spectrum", night.cubes["disc"], "--output", night.cubes["disc"], "--overwrite").exit_code == 2


def test_settings_reach_the_header_and_the_cube(night, command, tmp_path):
    raw = copy_raw(night.raw["standard"], tmp_path / "star.fits", OBJECT=None, STARNAME="Vega")
    settings = ("--set", "keywords.object=STARNAME", "--set", "sky.plate_scale=25")
    command("reduce", raw, "--library", night.library, "--output", tmp_path, "--method", "weighted", *settings)
    cube = read(tmp_path / "Vega" / "2009-03-15" / "star_cube.fits")
    assert cube.wcs.wcs.cdelt[1] * 3.6e6 == pytest.approx(25)
    assert cube.instrument.sky.plate_scale == 25


@pytest.mark.parametrize(
    "pattern",
    [
        *("library/dark_*", "library/flat_*", "library/solution_*.asdf"),
        *("reduced/Disc/*/sim*_cube.fits", "reduced/Disc/*/*_image.fits", "reduced/Disc/*/*_collapsed.fits"),
    ],
)
def test_plot_knows_our_files(night, command, tmp_path, pattern):
    assert command("plot", next(night.root.glob(pattern)), "--output", tmp_path / "figure.png").exit_code == 0
    assert len(np.unique(Image.open(tmp_path / "figure.png").convert("L"))) > 100


def test_a_figure_keeps_an_object_name_as_text(tiny, tmp_path):
    figure = plot(collapse(made_cube(np.ones((23, 5, 5)), tiny, OBJECT="$x^$")))
    figure.savefig(tmp_path / "figure.png")
    assert figure.get_suptitle().startswith(r"\$x^\$")


def test_compare_and_export(night, command, tmp_path):
    result = command("compare", night.solution, night.solution, "--output", tmp_path / "drift.pdf")
    assert "scale 1.000000; 0.000 px rms" in result.output
    solution = read(night.solution)
    for name in ("table.ecsv", "table.csv", "table.fits"):
        assert command("export", night.solution, "--output", tmp_path / name).exit_code == 0
        table = Table.read(tmp_path / name)
        assert np.array_equal(table["x"], solution.x[table["j"], table["i"]])


def test_the_demo_recovers_its_disc_and_overwrites_nothing(command, tmp_path):
    result = command("demo", tmp_path, "--size", 256)
    assert float(re.search(r"truth by ([\d.]+)%", result.stdout)[1]) < 6
    assert (tmp_path / "demo.png").exists()
    assert "exists already" in command("demo", tmp_path, "--size", 256).stderr
