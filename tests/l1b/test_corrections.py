import dask
import numpy as np
import pytest
from numpy.polynomial import polynomial

from enmap_nb.instrument import bands
from enmap_nb.instrument.facts import LOW_GAIN_BIT
from enmap_nb.instrument.tables import nominal
from enmap_nb.l1b import chain, flags
from enmap_nb.l1b.parameters import Parameters
from testbed.scenes import datatakes
from testbed.scores import radiometry
from tests.l0.helpers import drop_packets, packets_of, small_tables

DARK = 64


def exact(folder, tables, truth, tile_lines=1024):
    return datatakes.to_l0(datatakes.record(folder, tables, truth, noise=False), tile_lines)


@pytest.fixture(scope="module")
def round_trip(tmp_path_factory):
    return radiometry.round_trip(tmp_path_factory.mktemp("trip"), columns=48, lines=16)


def test_without_noise_the_product_is_within_a_thousandth_or_a_count(round_trip):
    assert round_trip[0] <= 1


@pytest.mark.parametrize("name", radiometry.RADIOMETRIC)
def test_the_error_grows_when_a_correction_is_off(round_trip, name):
    assert round_trip[1][name] > 3 * round_trip[1]["all on"]


def test_the_noise_is_that_of_the_table_down_to_no_light(tmp_path):
    tables = nominal(48)
    spectra = datatakes.patchwork(tables, 1)[:, 0, :1] * [0, 0.02, 1]
    noise = radiometry.measured_noise(tmp_path, spectra)
    np.testing.assert_allclose(bands.noise(tables, spectra), noise, rtol=0.15)


def test_emits_detector_leaves_no_stripes_and_its_defects_are_filled(tmp_path, data):
    stripes, filled, defects = radiometry.emit_errors(tmp_path, data, columns=200, lines=64)
    assert defects > 50 and stripes.std() < 0.2 and np.median(filled) < 1


def test_referencing_follows_the_tables_unless_it_is_off(tmp_path):
    tables = small_tables()
    tilt = np.linspace(0.2, 0.8, 32, dtype="f4")
    tables = tables.assign(
        coefficient=tables["coefficient"] * 1.05, pixel_wavelength=tables["pixel_wavelength"] + tilt
    )
    truth = datatakes.patchwork(tables, 16)
    tiles = exact(tmp_path, tables, truth)
    assert (tiles[0]["counts"][0] & LOW_GAIN_BIT).std() > 0  # both gains are in use
    for switch, factor in ((True, 1), (False, 1 / 1.05)):
        radiance, _ = datatakes.corrected(tiles, tables, radiometric_referencing=switch)
        assert np.median(radiance / truth) == pytest.approx(factor, abs=2e-4)

    (on,) = chain.correct_all(tiles, tables, Parameters())
    centres = on["wavelength"].values[:, None] + polynomial.polyval(np.arange(1, 33), on["smile"].values.T)
    np.testing.assert_allclose(centres, tables["pixel_wavelength"], atol=0.003)
    (off,) = chain.correct_all(tiles, tables, Parameters(spectral_referencing=False))
    assert "smile" not in off and np.abs(off["wavelength"].values[:, None] - centres).mean() > 0.4
    assert off.attrs["warnings"] == ["l1b.spectral_referencing is switched off."]


@pytest.mark.parametrize("line", [7, 15, 31], ids=["in a block", "between blocks", "between tiles"])
def test_saturation_and_all_that_it_disturbs_is_flagged(tmp_path, line):
    tables = small_tables()
    truth = datatakes.patchwork(tables, 64)
    truth[2, line, 10] = 1100
    tiles = exact(tmp_path, tables, truth, 32)
    radiance, found = np.concatenate([datatakes.corrected([tile], tables) for tile in tiles], axis=2)
    assert np.argwhere(found == flags.SATURATED).tolist() == [[2, line, 10]]
    bloomed = {
        (1, line, 10),
        (3, line, 10),
        (2, line, 9),
        (2, line, 11),
        (2, line + 1, 10),
        (2, line + 2, 10),
    }
    assert set(map(tuple, np.argwhere(found == flags.BLOOMED))) == bloomed
    error = np.abs(radiance - truth)
    assert error[found == flags.BLOOMED].min() > 1 > 0.3 > error[found == 0].max()
    assert not datatakes.corrected(tiles, tables, flags=False)[1].any()


def test_each_kind_of_defect_is_filled_and_stays_flagged(tmp_path):
    tables = small_tables()
    places = ([1, 4, 11, 20], slice(None), [0, 9, 10, 31])
    tables["defects"].values[places[0], places[2]] = [1, 2, 3, 4]
    truth = datatakes.patchwork(tables, 16)
    tiles = exact(tmp_path, tables, truth)
    radiance, found = datatakes.corrected(tiles, tables)
    assert (found[places] == flags.DEFECTIVE | flags.FILLED).all() and np.count_nonzero(found) == 4 * 16
    np.testing.assert_allclose(radiance[places], truth[places], rtol=0.01, atol=0.02)
    unfilled, found = datatakes.corrected(tiles, tables, fill=False)
    assert (found[places] == flags.DEFECTIVE).all()
    assert (np.abs(unfilled[places] / truth[places] - 1).max(axis=1) > 0.01).all()


def test_a_lost_packet_costs_no_other_sample(tmp_path):
    tables = nominal(1000).isel(
        band=slice(80, 140), source_band=slice(80, 140)
    )  # SWIR has two packets a frame
    truth = datatakes.patchwork(tables, 16)
    folder = datatakes.record(tmp_path, tables, truth, noise=False)
    whole, _ = datatakes.corrected(datatakes.to_l0(folder), tables)
    packets = packets_of(folder / "swir.pkt")
    del packets[2 * (DARK + 3) + 1]
    (folder / "swir.pkt").write_bytes(b"".join(packets))
    radiance, found = datatakes.corrected(datatakes.to_l0(folder), tables)
    lost = np.zeros(truth.shape, bool)
    lost[11 + 32 :, 3] = True
    assert np.array_equal(np.isnan(radiance), lost) and np.array_equal(found & flags.LOST > 0, lost)
    np.testing.assert_allclose(radiance[~lost], whole[~lost], rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(("sides", "warning", "counts"), [(1, "one side only", 6), (2, "no dark frames", 3)])
def test_missing_dark_frames_are_bridged_with_a_warning(tmp_path, sides, warning, counts):
    tables = small_tables()
    truth = np.zeros((28, 16, 32), "f4")
    folder = datatakes.record(tmp_path, tables, truth, noise=False)
    drop_packets(folder / "swir.pkt", {*range(DARK), *range(DARK + 36, DARK * sides + 36)})
    (tile,) = chain.correct_all(datatakes.to_l0(folder), tables, Parameters())
    assert any(warning in text for text in tile.attrs["warnings"])
    assert np.abs(tile["radiance"] / tables["coefficient"].variable).max() < 3 * counts


def test_the_corrections_compute_nothing_of_the_image(tmp_path):
    tables = small_tables()
    tiles = exact(tmp_path, tables, datatakes.patchwork(tables, 16))

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        (tile,) = chain.correct_all(tiles, tables, Parameters())
        assert chain.finish(tile, tables)["radiance"].chunks
