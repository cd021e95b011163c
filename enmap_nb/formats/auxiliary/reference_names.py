"""What the names of Sentinel-2 and Landsat files say about their bands."""

import re
from pathlib import PurePath

# Centre and width [nm] of the reflective bands by number, from the missions' user handbooks.
SENTINEL_2 = {
    "1": (443, 20), "2": (492, 65), "3": (560, 35), "4": (665, 30), "5": (704, 15), "6": (740, 15),
    "7": (783, 20), "8": (833, 105), "8A": (865, 20), "11": (1614, 90), "12": (2202, 175),
}  # fmt: skip
LANDSAT_OLI = {
    "1": (443, 16), "2": (482, 60), "3": (561, 57), "4": (655, 37), "5": (865, 28), "6": (1609, 85),
    "7": (2201, 187), "8": (590, 172),
}  # fmt: skip
LANDSAT_TM = {
    "1": (485, 70), "2": (560, 80), "3": (660, 60), "4": (835, 130), "5": (1650, 200), "7": (2220, 260),
    "8": (710, 380),
}  # fmt: skip
MISSIONS = (
    (re.compile(r"L[CO]0?[89][_\d]|LANDSAT[-_]?[89]|HLS\.L30"), LANDSAT_OLI),
    (re.compile(r"L[ET]0?[457][_\d]|LANDSAT[-_]?[457]"), LANDSAT_TM),
    (re.compile(r"T\d\d[C-X][A-Z]{2}_\d{8}T|S2[A-D]_|SENTINEL[-_]?2|HLS\.S30"), SENTINEL_2),
)

BAND = re.compile(r"(?:^|[_.-])(?:SR_|ST_)?B(?:AND)?0?(\d{1,2}A?)(?:_VCID_\d)?(?:_(\d\d)M)?$")
# Quality, atmosphere, angle and preview layers that are delivered beside the bands.
SIDE_LAYER = re.compile(
    r"^MSK_|(?:^|[_.])(?:BQA|QA|QA_\w+|\w+_QA|FMASK|ST_(?!B)[A-Z]+|ATMOS_OPACITY|[SV][AZ]A|SCL|AOT|WVP|PVI|THUMB\w*)(?:_\d\dM)?$"
)
TRUE_COLOUR = re.compile(r"(?:^|_)TCI(?:_\d\dM)?$")


def is_side_layer(path: PurePath) -> bool:
    """Whether the file is a mask, a thermal or cirrus band, or otherwise does not show the ground."""
    if SIDE_LAYER.search(path.stem.upper()):
        return True
    table, number = _mission(path), band_number(path)
    return table is not None and number is not None and number not in table


def is_true_colour(path: PurePath) -> bool:
    return TRUE_COLOUR.search(path.stem.upper()) is not None


def band_number(path: PurePath) -> str | None:
    found = BAND.search(path.stem.upper())
    return found[1] if found else None


def passband(path: PurePath) -> tuple[float, float] | None:
    """Centre and width [nm] of the file's band, if its name or folders tell both mission and band."""
    return (_mission(path) or {}).get(band_number(path) or "")


def scene_of(path: PurePath) -> str:
    """A name that the bands of one scene share."""
    stem = path.stem.upper()
    folder = path.parent.parent if re.fullmatch(r"R\d\dm", path.parent.name) else path.parent
    return f"{folder}/{TRUE_COLOUR.sub('', BAND.sub('', stem))}"


def _mission(path: PurePath) -> dict[str, tuple[int, int]] | None:
    for part in (path.name, path.parent.name):
        for pattern, table in MISSIONS:
            if pattern.search(part.upper()):
                return table
    return None
