import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from specutils import Spectrum

from p1640cube import P1640Error, P1640Warning, read_spectrum

MICRONS = np.linspace(1.0, 1.9, 37)
FLUX = 2.5e-12 / MICRONS**3
JANSKYS = FLUX * MICRONS**2 / 2.99792458e14 * 1e26
ROWS = [f"{x:.4f},{y:.8e}" for x, y in zip(MICRONS, FLUX, strict=True)]
CLEAN = "\n".join(["wavelength (um),flux (W m-2 um-1)", *ROWS]) + "\n"


def assert_right(spectrum):
    assert spectrum.spectral_axis.to_value(u.um) == pytest.approx(MICRONS)
    assert spectrum.flux.to_value("W m-2 um-1") == pytest.approx(FLUX, rel=1e-6, abs=0)


def columns(path, heading, *values):
    np.savetxt(path, np.transpose(values), header=heading)
    return path


@pytest.mark.parametrize(
    "saved",
    [
        pytest.param(CLEAN.encode(), id="clean"),
        pytest.param(CLEAN.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), id="UTF-16 with tabs"),
        pytest.param(CLEAN.replace("um", "µm").encode("cp1252"), id="Windows text"),
        pytest.param(CLEAN.replace("\n", "\r").encode(), id="old line ends"),
        pytest.param(f"HD 75555, 15 March 2009\n\n{CLEAN}".encode(), id="title"),
        pytest.param(CLEAN.replace(",", ";").replace(".", ",").encode(), id="semicolons and decimal commas"),
        pytest.param(CLEAN.upper().encode(), id="capitals"),
        pytest.param(CLEAN.replace("\n", ",\n,,\n\n").encode(), id="empty rows and cells"),
        pytest.param(
            "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()).encode(), id="quotes"
        ),
        pytest.param("\n".join(["wavelength,flux", "um,W/m2/um", *ROWS[::-1]]).encode(), id="row of units, reversed"),
        pytest.param("\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()).encode(), id="swapped"),
    ],
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "star.CSV").write_bytes(saved)
    assert_right(read_spectrum(tmp_path / "star.CSV"))


@pytest.mark.parametrize(
    ("heading", "wavelength", "flux"),
    [
        ("lambda[nm] F[W/m2/nm]", 1e3 * MICRONS, FLUX / 1e3),
        ("Wavelength(Å) Flux(erg/s/cm2/Å)", 1e4 * MICRONS, FLUX / 10),
        ("wave_micron flux_mJy", MICRONS, 1e3 * JANSKYS),
        ("wavelength flux[Jy]", 1e4 * MICRONS, JANSKYS),
        ("frequency[GHz] flux[Jy]", 2.99792458e5 / MICRONS, JANSKYS),
    ],
)
def test_units_are_converted(tmp_path, heading, wavelength, flux):
    assert_right(read_spectrum(columns(tmp_path / "star.txt", heading, wavelength, flux)))


def test_a_flux_of_unknown_kind_is_an_error_until_it_is_stated(tmp_path):
    path = columns(tmp_path / "star.txt", "", MICRONS, JANSKYS)
    with pytest.raises(P1640Error, match=r"star\.txt: .*per wavelength or per frequency"):
        read_spectrum(path)
    assert_right(read_spectrum(path, flux_unit="Jy"))
    relative = read_spectrum(path, flux_unit="fnu").data
    assert relative / relative[0] == pytest.approx(FLUX / FLUX[0])


@pytest.mark.parametrize("name", ["star.ecsv", "star.fits", "star.xml"])
def test_tables_of_astropy(tmp_path, name):
    table = QTable({"wavelength": 1e3 * MICRONS * u.nm, "flux": JANSKYS * u.Jy})
    table.write(tmp_path / name, format="votable" if name.endswith("xml") else None)
    assert_right(read_spectrum(tmp_path / name))


def test_a_file_that_specutils_wrote(tmp_path):
    Spectrum(flux=JANSKYS * u.Jy, spectral_axis=MICRONS * u.um).write(tmp_path / "star.fits", format="tabular-fits")
    assert_right(read_spectrum(tmp_path / "star.fits"))


def test_the_irtf_layouts_with_their_gaps_and_illegal_cards(tmp_path):
    rows = np.array([MICRONS, FLUX, 0.01 * FLUX])
    rows[1:, 15:17] = np.nan
    header = fits.Header({"XUNITS": "um", "YUNITS": "Wm-2um-1", "OBJECT": "HD 1", "FILLER": "x"})
    fits.writeto(image := tmp_path / "star.fits", rows, header)
    image.write_bytes(image.read_bytes().replace(b"FILLER  = 'x       '", b"J-Mag   = 7.1 +- 0.1"))
    notes = "Wavelength units = um\nFlux units = W m-2 um-1"
    for path in image, columns(tmp_path / "star.txt", notes, *np.nan_to_num(rows, nan=-999)):
        spectrum = read_spectrum(path)
        assert spectrum.mask.nonzero()[0].tolist() == [15, 16]
        assert spectrum.flux[:15].to_value("W m-2 um-1") == pytest.approx(FLUX[:15], abs=0)
        assert spectrum.uncertainty.array[:15] == pytest.approx(0.01 * FLUX[:15], abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no columns of numbers"),
        (CLEAN.replace(ROWS[5], "1.125,oops"), "line 7 has 'oops'"),
        ("wavelength,flux (Jy)\n400,1\n500,2\n600,3\n", "unit of its wavelengths"),
        ("wavelength;flux (Jy)\n1,100;1\n1,500;2\n1,800;3\n", "decimals or thousands"),
        ("wavelength,flux (Jy),model flux (Jy)\n1.0,1,1\n2.0,2,2\n", "several flux columns"),
        ("PK\3\4", "save the spectrum as CSV"),
    ],
)
def test_what_cannot_be_told_is_an_error_and_not_a_guess(tmp_path, text, cause):
    (tmp_path / "star.csv").write_text(text)
    with pytest.raises(P1640Error, match=rf"star\.csv: .*{cause}"):
        read_spectrum(tmp_path / "star.csv")


def test_a_unit_that_contradicts_the_file_is_used_with_a_warning(tmp_path):
    (tmp_path / "star.csv").write_text("wavelength (um),flux (flam)\n1,8\n2,8\n")
    with pytest.warns(P1640Warning, match="taken to be in fnu, though the file says flam"):
        assert read_spectrum(tmp_path / "star.csv", flux_unit="fnu").data == pytest.approx([8, 2])
