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
TRUE_COLOUR = re.compile(r"(?:^|[_.-])(?:TCI|TRUE[_ -]?COLOU?R|VISUAL)(?:_\d\dM)?$")
# The bands as catalogues name them, and their centres [nm].
COLOURS = {
    "COASTAL": 443, "BLUE": 490, "GREEN": 560, "PAN": 590, "RED": 665, "REDEDGE1": 860, "REDEDGE2": 860,
    "REDEDGE3": 860, "REDEDGE": 860, "NIR": 835, "NIR08": 865, "NIR09": 2500, "SWIR1": 1610, "SWIR16": 1610,
    "SWIR2": 2200, "SWIR22": 2200,
}  # fmt: skip
COLOUR = re.compile(rf"(?:^|[_.-])({'|'.join(COLOURS)})(?:_\d\dM)?$")
# What lies among images without being one: layers of THEIA, Planet, the Copernicus Browser and a GIS.
OTHER_LAYER = re.compile(
    r"(?:^|[_. -])(?:(?:ATB|CLM|EDG|MG2|SAT|IA[BO]|DFP|QKL|DT[FM]|PIX|USI)_(?:R\d|XS|ALL)|UDM2?|\w*MASKS?|MSK"
    r"|AO[DT]\d*|AEROSOL|CLOUDS?|CLD(?:PRB)?|SNW(?:PRB)?|CIRRUS|LWIR\d*|CLASSIFICATION|ND[VWS]I|INDEX"
    r"|FALSE[_ ]COLOU?R|D[EST]M|ELEVATION|HILLSHADE|SLOPE|ASPECT|QUICKLOOK|PREVIEW|BROWSE)(?:$|[_. -])"
)


def _stem(path: PurePath) -> str:
    """Without what the Copernicus Browser adds after the band, and THEIA's two kinds of reflectance."""
    return re.sub(r"[_ ]?\(RAW\)$|(?<=_)[FS]RE_(?=B\d)", "", path.stem.upper())


def is_other_layer(path: PurePath) -> bool:
    """Whether a file that lies among others is named as something else than an image."""
    in_masks = path.parent.name.upper() in ("MASKS", "QI_DATA")
    return in_masks or (not names_a_band(path) and OTHER_LAYER.search(_stem(path)) is not None)


def names_a_band(path: PurePath) -> bool:
    return bool(band_number(path) or colour(path) or is_true_colour(path))


def colour(path: PurePath) -> float | None:
    """The centre [nm] of a band that is named by its colour. Those of little use count as far from red."""
    found = COLOUR.search(_stem(path))
    return COLOURS[found[1]] if found else None


def is_side_layer(path: PurePath) -> bool:
    """Whether the file is a mask, a thermal or cirrus band, or otherwise does not show the ground."""
    if SIDE_LAYER.search(path.stem.upper()):
        return True
    table, number = _mission(path), band_number(path)
    return table is not None and number is not None and number not in table


def is_true_colour(path: PurePath) -> bool:
    return TRUE_COLOUR.search(_stem(path)) is not None


def band_number(path: PurePath) -> str | None:
    found = BAND.search(_stem(path))
    return found[1] if found else None


def passband(path: PurePath) -> tuple[float, float] | None:
    """Centre and width [nm] of the file's band, if its name or folders tell both mission and band."""
    return (_mission(path) or {}).get(band_number(path) or "")


def scene_of(path: PurePath) -> str:
    """A name that the bands of one scene share."""
    stem = COLOUR.sub("", _stem(path))
    folder = path.parent.parent if re.fullmatch(r"R\d\dm", path.parent.name) else path.parent
    return f"{folder}/{TRUE_COLOUR.sub('', BAND.sub('', stem))}"


def _mission(path: PurePath) -> dict[str, tuple[int, int]] | None:
    for part in (path.name, path.parent.name):
        for pattern, table in MISSIONS:
            if pattern.search(part.upper()):
                return table
    return None
