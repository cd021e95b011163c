import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import voigt_profile

from enmap_nb.atmosphere import build, database, lines, mie, optics
from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary import spectroscopy
from enmap_nb.formats.text import read_numbers
from enmap_nb.water import optics as water_optics


def record(molecule, nu):
    return f"{molecule:2d}1{nu:12.6f} 1.500E-22 1.000E-01.07000.350  100.00000.70-.008000".ljust(160, "0")


def test_a_line_is_a_voigt_profile():
    wavenumber = np.arange(12_950, 13_050, lines.STEP)
    line = lines.Lines(*np.array([[13_000.003, 1e-23, 0.05, 0.05, 0, 0.7, -0.01]]).T)
    state = {"pressure": 506.625, "temperature": 296.0, "mixing_ratio": 0.2, "partition_ratio": 1.0}
    found = lines.cross_section("o2", line, wavenumber, **state)
    offset = wavenumber - 12_999.998
    sigma = 13_000 * np.sqrt(8.314462 * 296 / 0.03199) / 299_792_458
    near = np.abs(offset) < 24.9
    assert_allclose(found[near], 1e-23 * voigt_profile(offset[near], sigma, 0.025), rtol=6e-3)
    assert not found[np.abs(offset) > 25.1].any()


def test_groups_keep_a_bins_transmittance():
    depth = np.random.default_rng(0).lognormal(-2, 2, (1, 2000))
    sunlight = np.linspace(1, 2, 2000)
    groups = build.correlated_k([depth], np.ones(1), sunlight, [slice(0, 2000)])[0, 0, 0]
    for air_mass in (0.5, 2, 5):
        exact = np.average(np.exp(-air_mass * depth[0]), weights=sunlight)
        assert np.diff(build.GROUP_EDGES) @ np.exp(-air_mass * groups) == pytest.approx(exact, rel=0.015)


def test_tiny_spheres_scatter_like_molecules():
    mode = mie.Mode(1, 0.002, 0.1, 0.001, 0.004, np.array([0.3, 3]), np.array([1.4 + 0j, 1.4]))
    result = mie.mixture([mode], np.array([550.0, 1100]))
    assert result["extinction"][0] / result["extinction"][1] == pytest.approx(16, rel=0.01)
    assert_allclose(result["moments"][0], optics.molecules().moments[0], rtol=0.05, atol=0.005)


def test_the_shipped_tables_are_what_the_builder_gives(data, monkeypatch):
    pytest.importorskip("joseki")
    monkeypatch.setattr(build, "_aerosols", lambda _: {})
    sources = spectroscopy.read_sources(data / "spectroscopy")
    near = {
        gas: lines.Lines(*np.array(own)[:, abs(own.nu - 8850) < 90]) for gas, own in sources.lines.items()
    }
    first = np.searchsorted(build.EDGES, 1128)
    built = build.build(build.Sources(near, sources.tables), build.EDGES[first : first + 5])
    for table in ("gases", "continua"):
        shipped = database.load(table)["vapour"][-2, first : first + 4]
        assert_allclose(built[table]["vapour"][-2], shipped, rtol=0.1)
    assert_allclose(
        built["solar"]["irradiance"], database.load("solar")["irradiance"][first : first + 4], rtol=1e-3
    )


def test_the_shipped_water_table_is_what_the_builder_gives(data):
    built = water_optics.build(*(read_numbers(data / "water" / name) for name in spectroscopy._WATER))
    for name, values in built["absorption"].items():
        assert_allclose(database.load("absorption", water_optics.FOLDER)[name], values, rtol=1e-6, atol=1e-30)
    assert_allclose(water_optics.pure_water_absorption([440, 550, 676]), [0.0052, 0.0581, 0.452], rtol=0.01)


def test_a_complete_line_list_closes_the_gap(data, tmp_path):
    centres = database.bin_centres()
    assert centres[database.load("gases")["gap"]][[0, -1]] == pytest.approx([1795, 1850], abs=1.5)
    path = tmp_path / "complete.par"
    path.write_text("\r\n".join([record(3, 5000), *(record(1, nu) for nu in range(5000, 7500, 5))]))
    sources = spectroscopy.read_sources(data / "spectroscopy", [path])
    assert np.array(sources.lines["h2o"])[:, 0].tolist() == [5000, 1.5e-22, 0.07, 0.35, 100, 0.7, -0.008]
    assert len(sources.lines["co2"].nu) == 8928 + 1471
    assert not build._gaps(sources.lines["h2o"].nu, build.EDGES).any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nu,sw\n1,2\n", "line 1: not a HITRAN"),
        (record(1, 5000)[:62], "not a HITRAN"),
        (record(3, 5000), "no lines"),
    ],
)
def test_other_files_are_not_taken_for_line_lists(tmp_path, text, message):
    (tmp_path / "lines.par").write_text(text)
    with pytest.raises(ProductError, match=message):
        spectroscopy.read_par([tmp_path / "lines.par"])


def test_a_missing_table_is_named(tmp_path):
    with pytest.raises(ProductError, match="partition_sums"):
        spectroscopy.rebuild(tmp_path, [], None, tmp_path)


def test_a_newer_table_is_refused(tmp_path):
    np.savez(tmp_path / "solar.npz", version=database.VERSION + 1)
    with pytest.raises(ProductError, match="newer"):
        database.load("solar", tmp_path)
