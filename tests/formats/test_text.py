"""Tables as editors and spreadsheets save them."""

import numpy as np
import pytest

from enmap_nb.formats import text
from enmap_nb.formats.field import read_spectra
from enmap_nb.formats.sensors import hyspex
from tests.formats.helpers import refused

CLEAN = "site,time,height\nZoë,2024-03-25T14:05:00,1.5\nlot,2024-03-26T00:00:00,-1200.25\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").upper().replace("ZOË", "Zoë").replace("LOT", "lot").encode(),
        CLEAN.replace(",", "   ").encode(),
        b"sep=;\nField notes;;\n;;\n Site ;TIME;Height;\n"
        + "Zoë;25.03.2024 14:05;1,5;\n\nlot;26.3.2024;−1.200,25;\n".encode(),
        'site,time,height\n"Zoë",3/25/2024 2:05 PM,"1,5"\n# gone\nlot,26-Mar-2024,"-1,200.25"'.encode(),
        CLEAN.replace("T14:05:00", " 15:05+01:00").replace("2024-03-26T00:00:00", "2024/03/26").encode(),
    ],
)
def test_the_same_table(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    table = text.read_table(tmp_path / "t.csv", ["site", "height"])
    assert table.strings("site") == ["Zoë", "lot"]
    assert table.numbers("height").tolist() == [1.5, -1200.25]
    assert table.times("time").astype("M8[m]").astype(str).tolist() == [
        "2024-03-25T14:05",
        "2024-03-26T00:00",
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("1.5", "tall"), "line 2: height 'tall'"),
        (CLEAN.replace("1.5", ""), "line 2"),
        (CLEAN.replace("1.5", "1,5"), "line 2: 4 cells"),
        (CLEAN.replace("2024-03-26T00:00:00", "01/02/2024"), "either way round"),
        (CLEAN.replace("height", "level"), "no heading row"),
        (CLEAN.replace("time", "Height"), "twice"),
        (CLEAN.replace("1.5", '"1,500"'), "thousands"),
        ("site,height\n", "no rows"),
        (CLEAN.replace("height\n", "height\n-,UTC,[ft]\n"), "line 2 is a row of units"),
        ("PK\3\4\0\0site,height\n", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, words):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    with refused("t.csv", words):
        table = text.read_table(tmp_path / "t.csv", ["site", "height"])
        table.numbers("height"), table.times("time")


@pytest.mark.parametrize(
    "content",
    [
        "1.5 -2e-3\n3 4",
        "nm,value\n1.5, -0.002\n3,4",
        "% a\n1,5;-0,002\n3;4",
        "1,5  -0,002\n3 4",
        "1.5\t-.002\n3\t4",
        '"1.5 -.002",\n"3 4",',
        "Bands of 2024\nname,a,b\nblue,1.5,-.002\nred,3,4",
    ],
)
def test_rows_of_numbers(tmp_path, content):
    (tmp_path / "t.txt").write_text(content)
    np.testing.assert_array_equal(text.read_numbers(tmp_path / "t.txt"), [[1.5, -0.002], [3, 4]])


def test_a_bad_first_row_of_numbers_is_not_taken_for_a_heading(tmp_path):
    (tmp_path / "t.txt").write_text("a,b\n#DIV/0!,1\n2.5,3\n4.5,5\n")
    with refused("line 2", "DIV"):
        text.read_numbers(tmp_path / "t.txt")


@pytest.mark.parametrize("unit", ["deg", "degree", "degrees"])
def test_look_angles_in_degrees_however_spelt(tmp_path, unit):
    (tmp_path / "model.csv").write_text(f"pixel,across ({unit}),along ({unit})\n0,8.5,0.1\n1,-8.5,0.1\n")
    assert np.allclose(hyspex.read_sensor_model(tmp_path / "model.csv").across, np.radians([8.5, -8.5]))


NAMES, UNITS = "line lon lat height roll pitch heading time", "- deg deg ft rad rad ° s"
TRACK = "0 -147.5 65.1 1000 0.1 0.02 45 7\n1 -147.4 65.1 1000 0.1 0.02 45 8\n"


@pytest.mark.parametrize(
    "content",
    [
        *(f"{NAMES}\n{UNITS}\n{TRACK}".replace(" ", separator) for separator in " ,;\t"),
        f"{NAMES}\n{UNITS[1:]}\n{TRACK}".replace(" ", ","),
        f"# {NAMES}\n# {UNITS}\n{TRACK}",
        f"# {NAMES}\n{UNITS}\n{TRACK}",
        f"{NAMES}\ncount deg deg ft rad rad deg hh:mm:ss\n{TRACK}",
        f"{NAMES}\n# {UNITS}\n{TRACK}",
        f"{NAMES}\n[-] [deg] [deg] [ft] [rad] [rad] [deg] [s]\n{TRACK}",
        f"line lon lat height (ft) roll [rad] pitch (rad) heading time\n{TRACK}",
        'line,lon,lat,"height\n(ft)","roll\n(rad)","pitch\n(rad)",heading,time\n' + TRACK.replace(" ", ","),
    ],
)
def test_units_of_navigation_wherever_they_stand(tmp_path, content):
    (tmp_path / "nav.txt").write_text(content, encoding="utf-8")
    track = hyspex.read_navigation(tmp_path / "nav.txt")
    first = [track.height[0], track.roll[0], track.pitch[0], track.heading[0]]
    np.testing.assert_allclose(first, [304.8, 5.729578, 1.145916, 45], rtol=1e-6)


@pytest.mark.parametrize("mark", ["", "# "])
def test_too_few_units_between_spaces_are_not_guessed(tmp_path, mark):
    (tmp_path / "nav.txt").write_text(f"{mark}{NAMES}\n{mark}deg deg ft rad rad deg\n{TRACK}")
    with refused("line 2", "one unit for each column"):
        hyspex.read_navigation(tmp_path / "nav.txt")


@pytest.mark.parametrize("heading", ["site,height (ft)\n", "site,height\n,[ft]\n", 'site,"height\n[ft]"\n'])
def test_a_table_tells_its_units_on_request(tmp_path, heading):
    (tmp_path / "t.csv").write_text(f"{heading}lot,3\n")
    table = text.read_table(tmp_path / "t.csv", ["site", "height"], with_units=True)
    assert table.units == {"height": "ft"} and table.numbers("height").tolist() == [3]


def test_only_a_quoted_cell_joins_lines():
    assert text.content_lines('"a\nb",1\nc,2') == [(1, '"a b",1'), (3, "c,2")]
    for rows in ('1,"\n2,"\n3,"', '1,3" probe\n2,4"\n3,x', '"a",1\n"",2\n"c ",3'):
        assert [line for _, line in text.content_lines(rows)] == rows.split("\n")


@pytest.mark.parametrize(
    "heading",
    [
        'wavelength,lawn,sd\n"nm\n(vacuum)",%,%',
        'wavelength,lawn,sd\nnm,"%\n",%',
        '"wavelength\nnm",lawn,"sd\n%"',
    ],
)
def test_a_line_break_in_a_heading_does_not_hide_the_standard_deviation(tmp_path, heading):
    (tmp_path / "t.csv").write_text(heading + "".join(f"\n{nm},25.5,3.5" for nm in range(400, 900, 50)))
    np.testing.assert_allclose(read_spectra(tmp_path / "t.csv"), np.full((1, 10), 0.255))
