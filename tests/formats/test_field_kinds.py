"""Field spectra from instruments, libraries and databases. Real cases come first."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.formats.field import read_spectra
from enmap_nb.validation.radiometry import sites
from tests.formats.helpers import refused, write_envi
from tests.formats.test_field import GRASS, NM, read, table

CHANNELS = np.arange(350.0, 2501)
SOIL = 0.1 + CHANNELS / 8000


def asd(values, reference=None, version=b"as7", kind=1, description=b"panel"):
    """An ASD file as its published format has it."""
    head = bytearray(version.ljust(484, b"\0"))
    dtype = "<f4" if reference is None else "<f8"
    head[186], head[199] = kind, 0 if reference is None else 2
    struct.pack_into("<2f", head, 191, 350, 1)
    struct.pack_into("<H", head, 204, len(values))
    struct.pack_into("<2f", head, 444, 1000, 1800)
    content = bytes(head) + values.astype(dtype).tobytes()
    if reference is None:
        return content
    return content + struct.pack("<h2dH", -1, 0, 0, len(description)) + description + reference.tobytes()


@pytest.mark.parametrize(
    ("file", "right"),
    [
        ("asd-binary/soil.asd", {550: [0.2540], 860: [0.4550], 1650: [0.5110]}),
        ("names-repeat/ecosis.csv", {550: [0.1098, 0.1535]}),
        ("names-repeat/specchio.csv", {550: [0.2451, 0.2017, 0.1753, 0.1419]}),
        ("relab-long/bkr1mm074ws.txt", {320: [0.04899]}),
        ("sed-counts-only/counts.sed", {549: [0.2573]}),
        ("svc-sig/point.sig", {549.4: [0.1270]}),
        ("svc-sig/comma.sig", {549.4: [0.1270]}),
        ("svc-sig/leaf.sig", {549.4: [0.0705]}),
        ("svc-sig/bright.sig", {550: [0.0923]}),
        ("usgs-ascii/splib07a_Brick_GDS355_Paving_Dk_Gry_ASDFRa_AREF.txt", {550: [0.0736]}),
    ],
)
def test_real_files(cases, file, right):
    spectra = read_spectra(cases / f"field-{file}")
    assert spectra["wavelength"].max() <= 2600
    for wavelength, values in right.items():
        assert spectra.sel(wavelength=wavelength, method="nearest").values == pytest.approx(values, abs=6e-5)


def test_real_names_and_scales(cases):
    folder = cases / "field-names-repeat"
    assert read_spectra(folder / "ecosis.csv")["spectrum"].values.tolist() == ["VH001", "VH002"]
    assert read_spectra(folder / "specchio.csv")["spectrum"][2] == "pine_reflectance_shaded_A"
    library = read_spectra(cases / "field-sli-scaled/library_berlin.sli")
    assert library.shape == (75, 177) and library.notnull().all()
    assert [library[0, 0], library.max()] == pytest.approx([0.0590, 0.6786], abs=6e-5)
    (site,) = sites.load(cases / "field-svc-sig/sites.csv", [], "percent")
    assert site.reflectance.sel(wavelength=549.4) == pytest.approx(0.1270)


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize(
    "units",
    [
        "nm,-,-",
        "vacuum,-,-",
        "nanometers,fraction,fraction",
        "[nm],[1],[1]",
        "(nm),,",
        "nm,1,1",
        "Units,unitless,unitless",
    ],
)
def test_a_row_of_units_does_not_hide_the_standard_deviation(tmp_path, units, separator):
    text = table("{nm},{fraction},0.01", f"wavelength,lawn,sd\n{units}\n").replace(",", separator)
    spectra = read(tmp_path, text)
    assert spectra["spectrum"].values.tolist() == ["lawn"]
    assert_allclose(spectra[0], GRASS)


def test_units_with_an_empty_first_cell(tmp_path):
    assert_allclose(read(tmp_path, table("{nm},{percent},0.5", "wavelength,mean,stdev\n,%,%\n")), [GRASS])


def test_scaled_values(tmp_path):
    assert_allclose(read(tmp_path, table(head="nm,Reflectance x 10000\n", values=GRASS * 1e4)), [GRASS])
    assert_allclose(read(tmp_path, table(values=GRASS * 1e4), scale=1e-4), [GRASS])
    with refused("field.scale"):
        read(tmp_path, table(values=GRASS * 1e4))
    stored = np.rint(GRASS * 1e4).astype("i2")[None, None]
    assert_allclose(read_spectra(write_envi(tmp_path / "a", stored, ending=".sli", wavelength=NM)), [GRASS])


def test_spectra_of_one_name_are_chosen_by_number_and_a_date_is_its_noon(tmp_path):
    (tmp_path / "a.csv").write_text(table("{nm},0.2,{fraction}", "nm,plot,plot\n"))
    (tmp_path / "sites.csv").write_text("file,longitude,latitude,spectrum,time\na.csv,-120,34,2,2017-11-08\n")
    (site,) = sites.load(tmp_path / "sites.csv", [], "auto")
    assert_allclose(site.reflectance, GRASS)
    assert site.time == np.datetime64("2017-11-08T20:00")


def test_asd_files_of_all_versions(tmp_path):
    panel, path = 1e4 + CHANNELS, tmp_path / "soil.003"
    for content in (asd(SOIL, version=b"ASD"), asd(SOIL * panel, panel), asd(SOIL * panel, panel, kind=2)):
        path.write_bytes(content)
        assert_allclose(read_spectra(path), [SOIL], rtol=1e-6)
    for content, cause in (
        (asd(panel, panel * 0, kind=0), "no white reference"),
        (asd(panel, panel)[:20000], "cut-off"),
    ):
        path.write_bytes(content)
        with refused("soil.003", cause):
            read_spectra(path)


@pytest.mark.parametrize("method", ["additive", "multiplicative"])
def test_splice_correction_removes_the_steps_and_keeps_the_slope(tmp_path, method):
    steps = np.select([CHANNELS <= 1000, CHANNELS > 1800], [0.04, -0.03])
    stepped = SOIL + steps if method == "additive" else SOIL * (1 + steps)
    (tmp_path / "a.asd").write_bytes(asd(stepped, np.ones(2151)))
    np.savetxt(tmp_path / "a.txt", np.column_stack([CHANNELS, stepped]))
    np.savetxt(tmp_path / "b.txt", np.column_stack([CHANNELS, stepped])[::5])
    assert_allclose(read_spectra(tmp_path / "a.asd"), [stepped])
    for name in ("a.asd", "a.txt"):
        assert_allclose(read_spectra(tmp_path / name, splice=method), [SOIL])
    with refused("b.txt", "field.splice_at"):
        read_spectra(tmp_path / "b.txt", splice=method)
    assert_allclose(read_spectra(tmp_path / "b.txt", splice=method, splice_at=[1000, 1800]), [SOIL[::5]])


def test_splice_correction_of_overlapping_detectors(cases):
    plain, joined = (
        read_spectra(cases / "field-svc-sig/leaf.sig", splice=how)[0] for how in ("none", "additive")
    )
    assert joined.size < plain.size and joined.sel(wavelength=slice(1100, 1800)).equals(
        plain.sel(wavelength=slice(1100, 1800))
    )
    steps = [np.abs(np.diff(one.sel(wavelength=slice(960, 1020)))).max() for one in (plain, joined)]
    assert steps[1] < steps[0]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Wvl\tRad. (Ref.)\tRad. (Target)\tTgt./Ref. %", "{nm}\t9.5\t3.1\t{percent}"),
        ("Chan.#\tWvl\t-log Reflect.\tReflect. [1.0]", "{index}\t{nm}\t1.2\t{fraction}"),
        ("Wvl\tRad. (Ref.)\tRad. (Target)", "{nm}\t100\t{percent}"),
    ],
)
def test_spectral_evolutions_columns(tmp_path, heading, row):
    head = f"Version: 2.2\nIntegration: 20,32,27,50,50,30\nChannels: 21\nData:\n{heading}\n"
    assert_allclose(read(tmp_path, table(row, head)), [GRASS])


def test_the_usgs_library(tmp_path):
    head = "USGS Digital Spectral Library splib06a\n(wavelength reflectance standard deviation)\nGrass\n"
    text = table("  {um:.6f}  {fraction:.6f}  0.001000", head).replace("0.045000", "-1.23e34")
    assert_allclose(read(tmp_path, text), [np.where(NM == 500, np.nan, GRASS)])
    (path := tmp_path / "ChapterV" / "grass.txt").parent.mkdir()
    path.write_text(table("{fraction}", " splib07a Record=1: Grass  BECKa AREF\n"))
    with refused("grass.txt", "21 channels"):
        read_spectra(path)
    (tmp_path / "splib07a_Wavelengths_BECK.txt").write_text(
        table("{um}", " splib07a Record=6: Wavelengths\n")
    )
    assert_allclose(read_spectra(path).sel(spectrum="Grass BECKa AREF", wavelength=NM), GRASS)


@pytest.mark.parametrize(
    "heading",
    [
        "file,longitude (°),latitude (°N),elevation (ft),size [m],water_vapour (mm)",
        "file,longitude,latitude,elevation,size,water_vapour\n,deg,deg,ft,m,mm",
    ],
)
def test_units_in_a_table_of_sites(tmp_path, heading):
    (tmp_path / "a.csv").write_text(table("{nm},{fraction}", "wavelength,lawn\n"))
    (path := tmp_path / "sites.csv").write_text(f"{heading}\na.csv,11,48,1000,90,5\n", encoding="utf-8")
    (site,) = sites.load(path, [], "auto")
    assert [*site.place, site.elevation, site.size, site.air["water_vapour"]] == pytest.approx(
        [11, 48, 304.8, 90, 0.5]
    )
    for column in ("longitude (°W)", "pressure (kPa)", "time (local)"):
        path.write_text(f"file,line,column,{column}\na.csv,1,1,95\n", encoding="utf-8")
        with refused("sites.csv", column.split("(")[1][:-1]):
            sites.load(path, [], "auto")
