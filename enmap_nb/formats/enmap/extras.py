"""What DLR's layout has no place for: DATASET.JSON lists every variable and attribute, and ARRAYS.NPZ holds
the arrays that are neither images nor in the XML. The XML stays the one home of what it can state."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap.metadata import FORMAT_VERSION
from enmap_nb.formats.text import read_text

LISTING = "DATASET.JSON"
ARRAYS = "ARRAYS.NPZ"
MAX_ARRAY_BYTES = 10**9


@dataclass(frozen=True)
class Extras:
    attrs: dict[str, Any]
    variables: dict[str, dict[str, Any]]
    """For each variable: `dims`, `dtype`, `attrs`, `coordinate`, and the `suffix` of its image, if any."""
    arrays: dict[str, np.ndarray]


def to_json(content: object) -> str:
    """JSON in which arrays keep their type; `from_json` reverses it."""
    return json.dumps(content, default=_encode, indent=1)


def from_json(text: str) -> Any:
    return json.loads(text, object_hook=_decode)


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        plain = value.astype(str) if value.dtype.kind in "MmO" else value
        return {"array": plain.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        return value.item()
    return dict(value) if isinstance(value, Mapping) else str(value)


def _decode(entry: dict[str, Any]) -> object:
    return np.array(entry["array"], entry["dtype"]) if entry.keys() == {"array", "dtype"} else entry


def write(tile: xr.Dataset, in_xml: xr.Dataset, suffixes: Mapping[str, str], stem: Path) -> None:
    """Store what `in_xml` does not give back. `suffixes` names the variables that are images."""
    variables, arrays = {}, {}
    for key, variable in sorted(tile.variables.items(), key=lambda item: str(item[0])):
        name = str(key)
        if name in ("x", "y", "spatial_ref") and "y" in tile.dims:
            continue
        entry = {"dims": variable.dims, "attrs": variable.attrs, "coordinate": name in tile.coords}
        if name in suffixes:
            entry |= {"suffix": suffixes[name], "dtype": str(variable.dtype)}
        elif name not in in_xml.variables or not _same(variable, in_xml.variables[name]):
            arrays[name] = variable.values.astype(str) if variable.dtype.kind in "OT" else variable.values
        variables[name] = entry
    attrs = {
        key: value
        for key, value in sorted(tile.attrs.items())
        if key not in in_xml.attrs or to_json(in_xml.attrs[key]) != to_json(value)
    }
    listing = {"format_version": FORMAT_VERSION, "attributes": attrs, "variables": variables}
    Path(f"{stem}-{LISTING}").write_bytes(f"{to_json(listing)}\n".encode())
    if arrays:
        with zipfile.ZipFile(f"{stem}-{ARRAYS}", "w") as archive:
            for name, values in arrays.items():
                # An entry made by hand has no clock time.
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as target:
                    np.lib.format.write_array(target, np.array(values, order="C"), allow_pickle=False)


def _same(ours: xr.Variable, parsed: xr.Variable) -> bool:
    if ours.dims != parsed.dims or ours.shape != parsed.shape:
        return False
    if ours.dtype.kind == parsed.dtype.kind == "f":
        return np.allclose(ours.values, parsed.values, rtol=1e-12, atol=0, equal_nan=True)
    return ours.equals(parsed)


def read(listing: Member, arrays: Member | None) -> Extras:
    try:
        content = from_json(read_text(listing.local()))
        if content["format_version"] > FORMAT_VERSION:
            raise ProductError(f"{listing} was written by a newer enmap-nb. Upgrade enmap-nb.")
        attrs, variables = content["attributes"], content["variables"]
        for entry in variables.values():
            needed = {"dims", "attrs", "coordinate"}
            if "suffix" in entry:
                needed.add("dtype")
            if missing := needed - entry.keys():
                raise KeyError(missing)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ProductError(f"{listing} is cut off or damaged. Copy or process the product again.") from error
    if arrays is None:
        return Extras(attrs, variables, {})
    try:
        with np.load(arrays.local(), allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_ARRAY_BYTES:
                raise ValueError("too large")
            return Extras(attrs, variables, dict(archive))
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise ProductError(f"{arrays} is cut off or damaged. Copy or process the product again.") from error
