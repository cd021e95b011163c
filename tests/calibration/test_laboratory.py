import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectral.io import envi

from enmap_nb.calibration import laboratory
from enmap_nb.calibration.laboratory import radiometric, spectral
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument import scans
from enmap_nb.formats.instrument.calibration import read_tables, write_tables
from enmap_nb.instrument import tables
from enmap_nb.simulate.laboratory import campaign
from enmap_nb.simulate.laboratory.instrument import AsBuilt
from testbed.scores import laboratory as cases

DESIGNED = tables.nominal()


def thinned(scan):
    """Linearity is fitted pixel by pixel, for the median of a row. The benchmark takes all its columns."""
    return scan.isel(column=slice(1, None, 3)) if scan.attrs["kind"] == "linearity" else scan


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    scans.write_campaign(map(thinned, campaign(DESIGNED)), folder)
    return scans.read_campaign([folder])


@pytest.fixture(scope="module")
def results(measured):
    return cases.analyse(measured, DESIGNED)


def only(measured, *chosen):
    return scans.Campaign(list(chosen), measured.files)


def test_every_figure_meets_its_bar(measured, results):
    figures = list(cases.figures(measured, DESIGNED, results))
    assert [figure for figure in figures if not figure.met] == []
    assert max(figure.value for figure in figures if figure.at_most is None) < 0.5


def test_the_tables_can_be_used_and_hold_the_noise_that_went_in(results, tmp_path):
    proposed = read_tables(write_tables(laboratory.to_tables(DESIGNED, *results), tmp_path / "tables.nc"))
    assert float((proposed["noise_floor"] / DESIGNED["noise_floor"]).median()) == pytest.approx(1, abs=0.1)
    assert float((proposed["noise_shot"] / DESIGNED["noise_shot"]).median()) == pytest.approx(1, abs=0.05)


def test_saturation_is_where_the_counts_fall_two_per_cent_below_a_line(results):
    signal = np.geomspace(50, 30_000, 4000)
    counts = AsBuilt(DESIGNED, "VNIR", 0).counts(signal[:, None, None], np.array([500]))[:, 40, 0]
    low = counts < 0.7 * 16383
    line = np.polyval(np.polyfit(signal[low], counts[low] - 360, 1), signal)
    expected = counts[~low & (counts - 360 < 0.98 * line)][0]
    assert_allclose(results[2]["VNIR"].linearity["saturation"].median("row"), expected, rtol=0.005)


def test_a_requirement_that_is_missed_fails(results):
    bands, sights, radiometry, _ = results
    verdicts = laboratory.verdicts(bands, sights, radiometry, 1000).set_index("figure")["verdict"]
    assert verdicts["SWIR smile (sampling distances)"] == verdicts["Field separation (″)"] == "pass"
    bent = bands["SWIR"].assign(centre=bands["SWIR"]["centre"] + bands["SWIR"]["column"] / 200)
    assert laboratory.verdicts({"SWIR": bent}, {}, {}, 1000)["verdict"].tolist() == ["pass", "pass", "FAIL"]


@pytest.mark.parametrize(
    "name, constant, layer, least",
    [("pressure", 950.0, "centre", 0.05), ("bandwidth", 0.0, "fwhm", 0.1), ("flux", 1.0, "centre", 0.05)],
)
def test_each_correction_of_the_spectral_scan_matters(measured, results, name, constant, layer, least):
    (scan,) = measured.of("spectral", "SWIR")
    without = spectral.characterise(only(measured, scan.assign({name: 0 * scan[name] + constant})))
    assert abs(without["SWIR"].at(0)[layer] - results[0]["SWIR"][layer]).max() > least


@pytest.mark.parametrize("detector", ["VNIR", "SWIR"])
def test_centres_between_the_steps_of_the_monochromator_are_found(measured, detector):
    (scan,) = measured.of("spectral", detector)
    scan, built = scan.isel(column=[2]), AsBuilt(DESIGNED, detector, 0)
    fits = spectral.fit_responses(scan).isel(column=0).dropna("row")
    column, steps = scan["column"].values, scan["wavelength"].values
    true = np.array(
        [
            built.response_curve(p, column)[0][row, 0]
            for row, p in zip(fits["row"].values, fits["pressure"].values)
        ]
    )
    between = np.abs(true[:, None] - steps).min(axis=1) > 0.2  # nm; the nearest step would fail
    assert between.sum() > 30 and np.abs(fits["centre"].values - true)[between].max() < 0.05


def test_partial_scans_are_joined_and_a_dead_pixel_is_bridged(measured, results):
    (scan,) = measured.of("spectral", "SWIR")
    scan = scan.assign(signal=scan["signal"].where((scan["row"] != 60) | (scan["column"] != 500), 0))
    parts = scan.isel(step=slice(900)), scan.isel(step=slice(850, None))
    bands = laboratory.band_rows(DESIGNED, spectral.characterise(only(measured, *parts)))
    assert_allclose(bands["SWIR"]["centre"], results[0]["SWIR"]["centre"], atol=0.02)
    with pytest.raises(ProductError, match="do not reach"):
        laboratory.band_rows(DESIGNED, spectral.characterise(only(measured, parts[0])))


def test_incomplete_campaigns_are_refused(measured):
    with pytest.raises(ProductError, match="needs a spectral scan"):
        spectral.characterise(only(measured, *measured.of("polariser", "VNIR")))
    with pytest.raises(ProductError, match="lists 0 linearity scans of SWIR"):
        radiometric.characterise(only(measured, *measured.of("sphere", "SWIR")), {"SWIR": None}, {}, 1000)


@pytest.fixture
def foreign(tmp_path):
    """A scan as another laboratory might write it: ENVI, and lists from a German spreadsheet."""
    envi.save_image(str(tmp_path / "turn.hdr"), np.arange(24, dtype="u2").reshape(4, 3, 2), interleave="bil")
    (tmp_path / "log.csv").write_text(
        "Polarisator, 3. Mai\r\nAngle;Flux\r\n0;1,0\r\n20;0,5\r\n40;1\r\n60;1\r\n"
    )

    def read(entry="turn.hdr;log.csv;Polariser;vnir;0 498:500;1"):
        heading = "File;Log;Kind;Detector;Columns;Format version"
        (tmp_path / "scans.csv").write_text(f"{heading}\n{entry}\n", encoding="utf-16")
        return scans.read_campaign([tmp_path])

    return read


def test_envi_scans_have_steps_as_lines_and_rows_as_bands(foreign):
    (scan,) = foreign().of("polariser", "VNIR")
    assert scan["signal"].sel(row=1, column=499).values.tolist() == [5, 11, 17, 23]
    assert scan["flux"].values.tolist() == [1, 0.5, 1, 1]


@pytest.mark.parametrize(
    "entry, cause",
    [
        ("turn.hdr;log.csv;polariser;VNIR;0 5;1", "does not list the file's 3 columns"),
        ("turn.hdr;log.csv;polariser;VNIR;;2", "Update enmap-nb"),
        ("turn.hdr;log.csv;spectral;VNIR;;1", "no heading row with the columns wavelength"),
        ("turn.hdr;log.csv;lamp;VNIR;;1", "choose the kind among"),
        ("gone.nc;log.csv;polariser;VNIR;;1", "is missing or is not netCDF"),
    ],
)
def test_a_wrong_list_gets_a_clear_message(foreign, entry, cause):
    with pytest.raises(ProductError, match=cause):
        foreign(entry)
