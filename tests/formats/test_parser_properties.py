"""Our parsers give back what was written, and answer damage with a result or one message."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from enmap_nb import open_product
from enmap_nb.errors import EnmapError
from enmap_nb.formats import envi, text, times, units
from enmap_nb.formats.field import read_spectra
from enmap_nb.formats.field.radcalnet import read_radcalnet
from enmap_nb.formats.sensors import hyspex
from tests.formats.test_envi_cubes import cube
from tests.formats.test_field import table
from tests.formats.test_field_kinds import SOIL, asd

seeded = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
NUMBERS = st.floats(-1e6, 1e6).map(lambda number: round(number, 4))
PIECES = [
    "",
    "nan",
    "inf",
    "-1",
    "0",
    "1e999",
    "9" * 20,
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "{",
    "}",
    "=",
    '"',
    "%",
    "é",
    "\0",
]
# Where, how many bytes go, and what comes in their place.
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.sampled_from([0, 1, 2, 4, 9, 9999]), st.sampled_from(PIECES)),
    min_size=1,
    max_size=3,
)
DAY = "Site:\tA\nLat:\t1\nLon:\t2\nAlt:\t3\nYear:\t2018\nDOY(U):\t148\nUTC:\t04:00\n"
DAY += "P:\t869\nWV:\t0.5\nO3:\t280\nAOD:\t0.2\nAng:\t1\n" + "400\t0.1\n410\t0.1\n" * 2
POINTS = "; projection info = {UTM, 6, North, WGS-84}\n; Map (x,y,elev), Image (x,y)\n"
SAMPLES = {
    "table.csv": (read_spectra, table("{nm},{fraction},0.01", "wavelength,lawn,sd\nnm,-,-\n")),
    "rows.csv": (read_spectra, f"name,{','.join(map(str, range(400, 412)))}\na{',0.2' * 12}\n"),
    "a.sig": (read_spectra, table("{nm}  9.5  3.1  {percent}", "/*** Spectra Vista SIG Data ***/\ndata=\n")),
    "a.sed": (
        read_spectra,
        table("{nm}\t100\t{percent}", "Channels: 21\nData:\nWvl\tDN (Ref.)\tDN (Target)\n"),
    ),
    "usgs.txt": (read_spectra, "splib07a Record=1: Soil ASDFRa AREF\n" + "0.2\n" * 2151),
    "a.asd": (read_spectra, asd(SOIL[:20], np.ones(20))),
    "day.input": (read_radcalnet, DAY),
    "a.pts": (hyspex.read_control_points, POINTS + "477372.4 7223348.1 213.8 49.0 2505.0\n" * 2),
    "gcp.csv": (hyspex.read_control_points, "pixel,line,x,y,z\n" + "48,2504,477372.4,7223348.1,213.8\n" * 2),
    "nav.txt": (
        hyspex.read_navigation,
        "".join(f"{line} -147.5 65.1 823.5 3.6 -5.8 89.8\n" for line in range(3)),
    ),
    "model.txt": (hyspex.read_sensor_model, "0 0.1 0.0\n1 0.0 0.0\n2 -0.1 0.0\n"),
}


def damaged(content, edits):
    for place, gone, piece in edits:
        start = place % (len(content) + 1)
        content = content[:start] + piece.encode() + content[start + gone :]
    return content


def answers(read, path):
    try:
        assert read(path) is not None
    except EnmapError as error:
        assert path.stem in str(error) and "\n" not in str(error)


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(edits=EDITS)
def test_a_damaged_file(tmp_path, name, edits):
    read, content = SAMPLES[name]
    (tmp_path / name).write_bytes(damaged(content if isinstance(content, bytes) else content.encode(), edits))
    answers(read, tmp_path / name)


@seeded
@given(edits=EDITS)
def test_a_damaged_header(tmp_path, edits):
    place = ["UTM", 1, 1, 396040, 3778190, 2, 2, 11, "North", "NAD83", "units=Meters"]
    header = cube(tmp_path, map_info=place, acquisition_time="2017-11-08T18:42Z", data_gain_values=[1] * 6)
    header.write_bytes(damaged(header.read_bytes(), edits))
    answers(open_product, header)


@seeded
@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_table_comes_back(tmp_path, rows, marks, encoding, newline):
    lines = [marks[0].join(f"{number:.4f}".replace(".", marks[1]) for number in row) for row in rows]
    (path := tmp_path / "a.csv").write_bytes(newline.join([marks[0].join("aéc"), *lines]).encode(encoding))
    assert_allclose(text.read_numbers(path), rows)
    assert_allclose(text.read_table(path, ["é"]).numbers("é"), [row[1] for row in rows])


@seeded
@given(values=st.lists(NUMBERS, min_size=1, max_size=6), remark=st.text(max_size=20))
def test_a_header_comes_back(tmp_path, values, remark):
    envi.write_header(tmp_path / "a.hdr", {"remark": remark.replace("\0", ""), "wavelength": values})
    assert envi.read_header(tmp_path / "a.hdr").numbers("wavelength").tolist() == values


@seeded
@given(
    moment=st.datetimes(datetime(1970, 1, 1), datetime(2099, 1, 1)),
    spelling=st.sampled_from(
        ["%Y%m%d%H%M", "%Y%m%dt%H%M00", "%Y-%m-%dT%H:%MZ", "%d.%m.%Y %H:%M", "%d %b %Y %I:%M %p"]
    ),
)
def test_a_time_comes_back(moment, spelling):
    written = moment.strftime(spelling)
    assert times.has_clock(written) and times.parse(written) == moment.replace(second=0, microsecond=0)
    assert not times.has_clock(f"{moment:%Y%m%d}") and not times.has_clock(f"{moment:%d %b %Y}")


@seeded
@given(
    power=st.sampled_from([("W", 1e3), ("mW", 1), ("µW", 1e-3), ("nW", 1e-6)]),
    parts=st.tuples(st.sampled_from([("m", 1), ("cm", 1e4)]), st.sampled_from([("nm", 1), ("um", 1e-3)])),
    order=st.permutations(range(3)),
    style=st.sampled_from([("/{}2", "/{}"), (" {}-2", " {}-1"), (" {}⁻²", " {}⁻¹"), ("*{}^-2", "*{}^-1")]),
    factor=st.sampled_from([1, 40, 100, 1000]),
)
def test_a_unit_comes_back(power, parts, order, style, factor):
    words = [style[0].format(parts[0][0]), style[1].format(parts[1][0]), style[1].format("sr")]
    written = f"{power[0]}{''.join(words[index] for index in order)} * {factor}"
    assert np.prod(units.radiance(written)) == pytest.approx(power[1] * parts[0][1] * parts[1][1] / factor)
