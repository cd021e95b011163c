"""ENVI headers and the flat binary files that they describe."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.transform import Affine

from enmap_nb.errors import ProductError
from enmap_nb.formats.text import parse_number, read_text

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
DATA_ENDINGS = ("", ".img", ".bsq", ".bil", ".bip", ".dat", ".raw", ".bin", ".envi", ".hyspex", ".sli")
# The order in the file of the axes band (0), line (1) and sample (2).
AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}

_FIELD = re.compile(r"^([^=\n{};]+)=[ \t]*(\s*\{[^}]*\}?|.*)", re.MULTILINE)
_UTM_CODES = {"wgs84": (32600, 32700), "northamerica1983": (26900, None), "northamerica1927": (26700, None)}


@dataclass(frozen=True)
class Header:
    """The fields of a header, by lower-case key, without their braces. `name` is for messages."""

    name: str
    fields: Mapping[str, str]

    def strings(self, key: str) -> list[str]:
        return [item.strip() for item in self.fields.get(key, "").split(",") if item.strip()]

    def numbers(self, key: str) -> np.ndarray | None:
        items = self.fields.get(key, "").replace(",", " ").split()
        return np.array([self._number(key, item) for item in items]) if items else None

    def number(self, key: str) -> float | None:
        return self._number(key, self.fields[key]) if self.fields.get(key) else None

    def per_band(self, key: str) -> np.ndarray | None:
        values = self.numbers(key)
        if values is not None and len(values) != self.shape[0]:
            raise self.fault(f"lists {len(values)} values of {key!r} for {self.shape[0]} bands")
        return values

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, lines and samples."""
        return self._integer("bands"), self._integer("lines"), self._integer("samples")

    @property
    def offset(self) -> int:
        return self._integer("header offset", default=0)

    @property
    def dtype(self) -> np.dtype:
        code = self._integer("data type")
        if code not in DATA_TYPES:
            raise self.fault(f"has data type {code}, which is not a type of real numbers")
        return np.dtype((">" if self._integer("byte order", default=0) else "<") + DATA_TYPES[code])

    @property
    def file_bytes(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def interleave(self) -> str:
        interleave = self.fields.get("interleave", "bsq" if self.shape[0] == 1 else "").lower()
        if interleave not in AXES:
            raise self.fault("states no interleave of bsq, bil or bip")
        return interleave

    def georeference(self) -> tuple[Affine | None, CRS | None]:
        """The transform of pixel corners and the CRS, from `map info` and `coordinate system string`."""
        items = self.strings("map info")
        if len(items) < 7:
            return None, None
        column, row, east, north, width, height = (self._number("map info", item) for item in items[1:7])
        turned = re.search(r"rotation\s*=\s*([^,\s]+)", self.fields["map info"], re.IGNORECASE)
        rotation = Affine.rotation(self._number("map info", turned[1]) if turned else 0)
        # The tie point counts from 1 at the outer corner of the first pixel.
        to_tie_point = Affine.scale(width, -height) @ Affine.translation(1 - column, 1 - row)
        return Affine.translation(east, north) @ rotation @ to_tie_point, self._crs(items)

    def _crs(self, items: list[str]) -> CRS | None:
        words = [re.sub(r"[\W_]", "", item.lower()) for item in items]
        try:
            if wkt := self.fields.get("coordinate system string"):
                crs = CRS.from_wkt(wkt)
                return CRS.from_epsg(code) if (code := crs.to_epsg()) else crs
            if words[0] == "utm" and len(words) > 8:
                datum = next((word for word in words[9:] if word in _UTM_CODES), "wgs84")
                base = _UTM_CODES[datum][words[8] == "south"]
                return CRS.from_epsg(base + int(self._number("map info", items[7]))) if base else None
        except CRSError:
            raise self.fault("states a coordinate system that cannot be read") from None
        return CRS.from_epsg(4326) if words[0].startswith("geographic") else None

    def fault(self, what: str) -> ProductError:
        return ProductError(f"{self.name} {what}. Correct the header.")

    def _number(self, key: str, text: str) -> float:
        try:
            return parse_number(text)
        except ValueError:
            raise self.fault(f"has {text[:30]!r} in {key!r}, which is not a number") from None

    def _integer(self, key: str, default: int | None = None) -> int:
        value = self.number(key)
        if value is None and default is not None:
            return default
        if value is None or value < 0 or not value.is_integer():
            raise self.fault(f"has no whole number for {key!r}")
        return int(value)


def read_header(path: Path, name: str | None = None) -> Header:
    text = re.sub(r"(?m)^\s*;.*$", "", read_text(path).replace("\xa0", " "))
    if not text.lstrip().upper().startswith("ENVI"):
        raise ProductError(
            f"{name or path} is not an ENVI header: its first word must be ENVI. Check the file."
        )
    header = Header(name or str(path), fields := dict[str, str]())
    for key, value in _FIELD.findall(text):
        key, value = " ".join(key.lower().replace("_", " ").split()), value.strip()
        if value.startswith("{") and not value.endswith("}"):
            raise header.fault(f"is cut off, or lacks the closing brace of {key!r}")
        fields[key] = value.strip("{}").strip()
    return header


def data_name(header_name: str, names: Sequence[str]) -> str | None:
    """Which of the file names in a folder is the data file of a header."""
    by_lower_case = {name.lower(): name for name in names}
    candidates = (header_name.lower().removesuffix(".hdr") + ending for ending in DATA_ENDINGS)
    return next((by_lower_case[name] for name in candidates if name in by_lower_case), None)


def data_file(header: Path) -> Path | None:
    """The data file beside a header on disk."""
    name = data_name(header.name, [file.name for file in header.parent.iterdir()])
    return header.with_name(name) if name else None


def map_data(path: Path, header: Header) -> np.ndarray:
    """`map_array` of the data file beside `path`, from which `header` was read."""
    data = data_file(path)
    if data is None or data.stat().st_size < header.file_bytes:
        raise ProductError(f"The data file of {path} is missing or cut off. Copy it again.")
    return map_array(data, header.dtype, header.shape, header.interleave, header.offset)


def map_array(
    path: Path, dtype: np.dtype, shape: Sequence[int], interleave: str, offset: int = 0
) -> np.ndarray:
    """A read-only view of a flat binary file as band, line, sample."""
    axes = AXES[interleave]
    stored = np.memmap(path, dtype, "r", offset, tuple(shape[axis] for axis in axes))
    return stored.transpose(np.argsort(axes))


def write_header(path: Path, fields: Mapping[str, object]) -> None:
    """Write fields; sequences go in braces. Text loses the characters that would end its field."""
    lines = ["ENVI"]
    for key, value in fields.items():
        if isinstance(value, list | tuple | np.ndarray):
            lines.append(f"{key} = {{{', '.join(map(_plain, value))}}}")
        else:
            lines.append(f"{key} = {_plain(value)}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def _plain(value: object) -> str:
    return re.sub(r"[{}\r\n]", " ", str(value))
