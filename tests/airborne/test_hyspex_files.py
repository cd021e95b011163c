import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.errors import ProductError
from enmap_nb.formats.sensors import hyspex
from enmap_nb.formats.sensors.hyspex_flight import find_camera

ROWS = ["0 10.5 48.25 1500.5 1.5 -2.5 359.5 37800.5", "1 10.75 48.5 1501.5 2.5 -3.5 0.5 37800.75"]
HEADING = "line longitude latitude height roll pitch heading time"


def saved(tmp_path, lines, encoding="utf-8"):
    (tmp_path / "table.txt").write_bytes("\r\n".join(lines).encode(encoding))
    return tmp_path / "table.txt"


@pytest.mark.parametrize(
    "lines",
    [
        ROWS,
        [HEADING, *ROWS],
        [f"# {HEADING}", *ROWS],
        ["Flight of 18 June", "", *(line.replace(" ", ";").replace(".", ",") for line in [HEADING, *ROWS])],
        ["1" + ROWS[0][1:], "2" + ROWS[1][1:]],
        ROWS[::-1],
        [row.rsplit(" ", 1)[0].replace(" ", "\t") for row in ROWS],
        [
            "0,10.5,48.25,610000,5345000,1500.5,1.5,-2.5,359.5",
            "1,10.75,48.5,610001,5345001,1501.5,2.5,-3.5,0.5",
        ],
        [
            "Lat (°),Lon (°),Yaw,Pitch,Roll [rad],Altitude (m)",
            "48.25,10.5,359.5,-2.5,0.02617994,1500.5",
            "48.5,10.75,0.5,-3.5,0.04363323,1501.5",
        ],
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_forms_of_navigation(tmp_path, lines, encoding):
    track = hyspex.read_navigation(saved(tmp_path, lines, encoding))
    expected = [[10.5, 10.75], [48.25, 48.5], [1500.5, 1501.5], [1.5, 2.5], [-2.5, -3.5], [359.5, 360.5]]
    assert_allclose(list(vars(track).values()), expected, atol=1e-6)


def test_a_missing_line_is_interpolated(tmp_path):
    assert_allclose(hyspex.read_navigation(saved(tmp_path, [ROWS[0], "2" + ROWS[1][1:]])).roll, [1.5, 2, 2.5])


@pytest.mark.parametrize(
    "lines",
    [
        ["5.5 7 400000 5000000 120", "8 9 400100 5000100 121"],
        [
            "id,Row,Column,X,Y,Z,active",
            "a,7,5.5,400000,5000000,120,yes",
            "b,1,1,0,0,0,no",
            "c,9,8,400100,5000100,121,TRUE",
        ],
    ],
)
def test_forms_of_control_points(tmp_path, lines):
    points = hyspex.read_control_points(saved(tmp_path, lines))
    assert_allclose(
        list(vars(points).values())[:5], [[5.5, 8], [7, 9], [4e5, 400100], [5e6, 5000100], [120, 121]]
    )


def test_sensor_model_in_degrees_only_if_it_says_so(tmp_path):
    rows = ["0 17 0", "1 0 0", "2 -17 0"]
    angles = hyspex.read_sensor_model(saved(tmp_path, ["pixel ax_deg ay_deg", *rows]))
    assert_allclose(angles.across, np.radians([17, 0, -17]))
    with pytest.raises(ProductError, match="radians"):
        hyspex.read_sensor_model(saved(tmp_path, rows))


@pytest.mark.parametrize(
    ("read", "lines", "cause"),
    [
        (hyspex.read_navigation, [ROWS[0], ROWS[0]], "number its lines once"),
        (hyspex.read_navigation, [row.replace(" 48.", " 5345000.") for row in ROWS], "latitude of"),
        (hyspex.read_navigation, [HEADING.replace("pitch", "nick"), *ROWS], "no column named pitch"),
        (hyspex.read_navigation, ["0 1 2", "1 2 3"], "3 columns"),
        (hyspex.read_navigation, [ROWS[0], ROWS[1][:20]], "lacks a value in row 2"),
        (hyspex.read_sensor_model, ["0 0.1 0", "2 -0.1 0"], "every pixel once"),
        (hyspex.read_control_points, ["1 5 7 400000 5000000 120"], "other than 0 and 1"),
    ],
)
def test_bad_tables_are_named_with_the_cause(tmp_path, read, lines, cause):
    with pytest.raises(ProductError, match=rf"table\.txt.*{cause}"):
        read(saved(tmp_path, lines))


def test_files_are_told_apart_by_name(tmp_path):
    names = [
        "a_VNIR_1800_rad.hdr",
        "a_VNIR_1800.txt",
        "sensormodel_VNIR_sn1.txt",
        "a_vnir_gcp.csv",
        "a_SWIR.hdr",
    ]
    for name in names:
        (tmp_path / name).touch()
    assert [path.name for path in find_camera([tmp_path], "VNIR").paths] == names[:4]
    with pytest.raises(ProductError, match="no SWIR sensor model"):
        find_camera([tmp_path], "SWIR")
    (tmp_path / "b_VNIR.hdr").touch()
    with pytest.raises(ProductError, match="could be the VNIR cube"):
        find_camera([tmp_path], "VNIR")
