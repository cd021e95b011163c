"""A product that has been found but not opened, and the names that DLR gives to products and files."""

import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import xarray as xr

from enmap_nb import model, portable
from enmap_nb.formats.archives import Member
from enmap_nb.formats.parameters import EnviParameters

LEVELS = ("raw", "l0", "l1b", "l1c", "l2a")
PRODUCER = "enmap-nb"
ENMAP = "EnMAP"
# In the order of DLR's codes of overall quality.
RATINGS = ("nominal", "reduced", "low")
QUALITY_CONTROL = ("quality_flags", "band_noise", "detector_map")

# The data model's layers and the endings of their files. In L1B, some exist once for each detector.
QUALITY_SUFFIXES = {
    "classes": "QL_QUALITY_CLASSES",
    "cloud": "QL_QUALITY_CLOUD",
    "cloud_shadow": "QL_QUALITY_CLOUDSHADOW",
    "haze": "QL_QUALITY_HAZE",
    "cirrus": "QL_QUALITY_CIRRUS",
    "snow": "QL_QUALITY_SNOW",
    "test_flags": "QL_QUALITY_TESTFLAGS",
    "test_flags_vnir": "QL_QUALITY_TESTFLAGS_VNIR",
    "test_flags_swir": "QL_QUALITY_TESTFLAGS_SWIR",
}
CUBE_SUFFIX = "SPECTRAL_IMAGE"
MASK_SUFFIX = "QL_PIXELMASK"
# The wavelengths of red, green and blue in DLR's quicklooks [nm].
QUICKLOOKS = {"QL_VNIR": (847.0, 671.0, 548.0), "QL_SWIR": (2201.0, 1645.0, 1051.0)}

RADIANCE_NODATA = 0
REFLECTANCE_NODATA = -32768
REFLECTANCE_GAIN = 1e-4
DLR_RADIANCE_UNITS = "W m-2 sr-1 nm-1"
MILLIWATTS_PER_WATT = 1000.0

_STAMP = r"\d{8}T\d{6}Z"
_NAME = re.compile(
    rf"(?:ENMAP01-_*|-____)(L1B|L1C|L2A)-(.+)_({_STAMP})_(\d{{3}})_V(\d{{6}})_({_STAMP})",
    re.IGNORECASE,
)
_UNKNOWN_STAMP = "00000000T000000Z"


@dataclass(frozen=True)
class ProductRef:
    """One product: what its names and headers say, and how to open it."""

    level: str
    """One of `LEVELS`."""
    datatake: str
    tile: int
    version: str
    """The processor's version, such as `01.04.01`; empty if unknown."""
    files: tuple[Member, ...] = field(repr=False)
    """All its files, the main one first."""
    opener: Callable[[EnviParameters], xr.Dataset] = field(repr=False, compare=False)

    @property
    def path(self) -> Path:
        """The main file, or the archive that holds it."""
        return self.files[0].origin

    @property
    def paths(self) -> list[Path]:
        """The files on disk that hold it."""
        return list(dict.fromkeys(file.origin for file in self.files))

    @property
    def address(self) -> str:
        """A path for which `find_products` gives this product alone; it may lead on into archives."""
        return str(self.files[0])

    @property
    def revision(self) -> tuple[str, str]:
        """Processor version and processing time: of two products of one tile, the greater is the newer."""
        return self.version, parse_name(self.files[0].name).get("processing_time", "")

    def __str__(self) -> str:
        return self.address

    def open(self, envi: EnviParameters | None = None) -> xr.Dataset:
        """The lazy dataset. `envi` states what the header of an ENVI cube lacks; other layouts ignore it."""
        tile = self.opener(envi or EnviParameters())
        tile = tile.assign_attrs(source=str(self), sensor=sensor_name(tile))
        if "water_reflectance" in tile and "reflectance" in tile:
            tile = _with_fine_water(tile)
        return portable.prepare(tile)


def sensor_name(tile: xr.Dataset) -> str:
    """The attribute `sensor`. Release 0.1.0 stored none, but only EnMAP had RPCs or DLR's datatakes."""
    if "sensor" in tile.attrs:
        return str(tile.attrs["sensor"])
    is_enmap = "rpc" in tile or re.fullmatch(r"DT\d{10}", str(tile.attrs.get("datatake")))
    return ENMAP if is_enmap or "dlr_processor_version" in tile.attrs else "unknown"


def _with_fine_water(tile: xr.Dataset) -> xr.Dataset:
    """Steps of 0.0001 are coarse for water, so `reflectance` takes the exact values that are stored too."""
    coarse, fine = tile["reflectance"].data, tile["water_reflectance"].data
    position_of = {number: position for position, number in enumerate(tile["water_band"].values.tolist())}
    blocks = []
    for block, numbers in zip(coarse.blocks, np.split(tile["band"].values, np.cumsum(coarse.chunks[0])[:-1])):
        held = np.isin(numbers, list(position_of))
        if held.any():
            exact = fine[[position_of.get(number, 0) for number in numbers.tolist()]].rechunk(-1)
            block = np.where(np.isfinite(exact) & held[:, None, None], exact, block)
        blocks.append(block)
    return tile.assign(reflectance=tile["reflectance"].copy(data=np.concatenate(blocks)))


def quicklook_bands(tile: xr.Dataset, suffix: str) -> list[int]:
    return [model.good_band_index(tile, centre) for centre in QUICKLOOKS[suffix]]


def without_empty_bands(tile: xr.Dataset, is_empty: np.ndarray) -> xr.Dataset:
    """The tile with `good_band` false for the bands that hold no value."""
    if not (is_empty & model.good_bands(tile)).any():
        return tile
    attrs = tile["good_band"].attrs if "good_band" in tile.coords else {}
    return tile.assign_coords(good_band=("band", model.good_bands(tile).astype(bool) & ~is_empty, attrs))


def safe_name(text: str) -> str:
    """A name of letters, digits, `_` and `-`, for folders and commands."""
    plain = normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"[^\w-]+", "_", plain).strip("_-")
    if len(name) > 80 or sum(map(str.isalnum, plain)) < sum(map(str.isalnum, text)):
        # Names in other scripts, and long ones, must stay distinct.
        return f"{name[:70] or 'scene'}_{zlib.crc32(text.encode(errors='replace')):08x}"
    return name or "scene"


def datatake_name(identifier: str) -> str:
    """`DT` and ten digits for a number, with or without its `DT`."""
    number = re.fullmatch(r"(?:DT)?(\d{9,10})", identifier, re.IGNORECASE)
    return f"DT{int(number[1]):010}" if number else safe_name(identifier)


def parse_name(name: str) -> dict[str, Any]:
    """The attributes that a product's name states; none if it is not such a name."""
    found = _NAME.search(name)
    if not found:
        return {}
    level, datatake, start, tile, version, processed = found.groups()
    attrs = {
        "level": level.upper(),
        "datatake": datatake_name(datatake),
        "tile": int(tile),
        "processor_version": f"{version[:2]}.{version[2:4]}.{version[4:]}",
    }
    for key, stamp in (("start_time", start.upper()), ("processing_time", processed.upper())):
        if stamp != _UNKNOWN_STAMP:
            attrs[key] = re.sub(r"(....)(..)(..)T(..)(..)(..)Z", r"\1-\2-\3T\4:\5:\6Z", stamp)
    return attrs


def product_name(attrs: Mapping[str, Any]) -> str:
    """DLR's form of name, which begins with the tile's own sensor."""
    version = attrs["processor_version"].replace(".", "")
    sensor = str(attrs.get("sensor", ENMAP)).upper()
    mission = "ENMAP01" if sensor == ENMAP.upper() else safe_name(sensor)[:24].upper()
    return (
        f"{mission}-____{attrs['level']}-{safe_name(attrs['datatake'])}_{_stamp(attrs.get('start_time'))}"
        f"_{attrs['tile']:03}_V{version}_{_stamp(attrs.get('processing_time'))}"
    )


def _stamp(time: object) -> str:
    digits = re.sub(r"\D", "", str(time or "")).ljust(14, "0")
    return f"{digits[:8]}T{digits[8:14]}Z"
