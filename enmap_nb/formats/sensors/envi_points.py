"""ENVI's files of ground control points (.pts)."""

import re
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer

from enmap_nb.errors import ProductError
from enmap_nb.formats import text

_PART = re.compile(r"(imagefile#)|(\w+)\s*\(\s*(x\W+y(?:\W+(?:elev\w*|z))?)\s*\)")


def read(path: Path, crs: CRS | None) -> dict[str, np.ndarray] | None:
    """Zero-based `pixel` and `line`, and `easting`, `northing` and `height` [m]; None for another format.

    ENVI puts (1, 1) at the outer corner of the first pixel. A file of whole numbers only names pixels, and
    means their centres.
    """
    lines = [(number, line.strip('"')) for number, line in text.content_lines(text.read_text(path))]
    comments = "\n".join(line for _, line in lines if line.startswith(";"))
    layout = next((line for line in comments.lower().split("\n") if len(_PART.findall(line)) > 1), None)
    if layout is None:
        return None
    names: list[str] = []
    for image_number, part, axes in _PART.findall(layout):
        on_map = ["easting", "northing", "height"][: len(re.split(r"\W+", axes))]
        names += ["image"] if image_number else on_map if part == "map" else ["pixel", "line"]
    if (
        sorted(set(names) - {"image"}) != ["easting", "height", "line", "northing", "pixel"]
        or names.count("line") > 1
    ):
        raise ProductError(
            f"{path} has the columns {layout.strip('; ')[:60]!r}. "
            "Give points with 'Map (x,y,elev), Image (x,y)'."
        )
    numbers = text.read_numbers(path, [entry for entry in lines if not entry[1].startswith(";")])
    if numbers.shape[1] != len(names) or not np.isfinite(numbers).all():
        raise ProductError(
            f"{path} does not have {len(names)} numbers in every row. Complete or delete the rows."
        )
    table = dict(zip(names, numbers.T))
    if np.ptp(table.pop("image", [0])):
        raise ProductError(f"{path} holds the points of several images. Give those of one flight line.")
    origin = 1.5 if (table["pixel"] % 1).any() or (table["line"] % 1).any() else 1.0
    table["easting"], table["northing"] = _onto(path, comments, table["easting"], table["northing"], crs)
    return table | {"pixel": table["pixel"] - origin, "line": table["line"] - origin}


def _onto(
    path: Path, comments: str, x: np.ndarray, y: np.ndarray, crs: CRS | None
) -> tuple[np.ndarray, np.ndarray]:
    from enmap_nb.formats import envi  # Plain tables need no GDAL.
    from enmap_nb.formats.envi import map_info

    stated = re.search(r"(?i)projection info\s*=\s*\{([^}]*)\}", comments)
    if not stated:
        return x, y
    name, *details = [item.strip(' ;"\n') for item in stated[1].split(",")]
    # Projections other than UTM and the state planes are given by their number and parameters.
    header = envi.Header(str(path), {"projection info": stated[1]} if name.isdigit() else {})
    words = [item for item in details if re.search("[A-Za-z]", item)]
    own, unit, doubt = map_info.system(
        header, "User" if name.isdigit() else name, words if name.isdigit() else details, y[0]
    )
    if doubt:
        raise ProductError(f"{path} has an unclear projection: {doubt}. Convert the points to UTM on WGS-84.")
    if own and crs:
        x, y = Transformer.from_crs(own.to_wkt(), crs, always_xy=True).transform(x * unit, y * unit)
        if not np.isfinite(x + y).all():
            raise ProductError(f"{path} has points that lie off its map. Check its 'projection info'.")
        return x, y
    if own and own.is_geographic:
        raise ProductError(f"{path} has its points in degrees. Convert them to the map of the flight.")
    return x * unit, y * unit
