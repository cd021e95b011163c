"""Laboratory scans: netCDF or ENVI files with CSV logs, listed in `scans.csv` (`docs/laboratory.md`)."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.text import read_table
from enmap_nb.instrument.facts import DETECTORS, GAINS

VERSION = 1
LIST = "scans.csv"
DIMS = ("step", "row", "column")
# What the log of each kind of scan holds. All may add `flux`, by which the signal is divided.
LOGS = {
    "spectral": ("wavelength", "bandwidth", "pressure"),
    "edge_across": ("angle", "pressure"),
    "edge_along": ("angle", "pressure"),
    "linearity": ("level",),
    "sphere": ("level", "pressure"),
    "polariser": ("angle",),
    "stray_spectral": (),
    "stray_spatial": (),
}
_RANGES = {"wavelength": (300, 3000, "nm"), "bandwidth": (0, 20, "nm"), "pressure": (0, 1100, "hPa")}
_RANGES |= {"level": (0, 10**9, "multiples of the stated radiance"), "flux": (0, 10**30, "any unit")}


@dataclass(frozen=True)
class Campaign:
    """The scans of a folder, as datasets of `signal` (step, row, column) and their logs on `step`.

    Their attributes are `kind`, `detector`, `gain` and `source`. A linearity scan also has `deviation`, and a
    sphere scan `radiance` on `wavelength`. `files` are all that were read.
    """

    scans: list[xr.Dataset]
    files: list[Path]

    def of(self, kind: str, detector: str, gain: str | None = None) -> list[xr.Dataset]:
        wanted = {"kind": kind, "detector": detector} | ({"gain": gain} if gain else {})
        return [scan for scan in self.scans if wanted.items() <= scan.attrs.items()]


def read_campaign(sources: Sequence[Path]) -> Campaign:
    """All scans of the `sources`, each a `scans.csv` or its folder."""
    if not sources:
        raise ProductError(f"There are no scans. Give the folder that holds their {LIST}.")
    parts = [_read_list(source / LIST if source.is_dir() else source) for source in sources]
    return Campaign(
        [scan for part in parts for scan in part.scans], [file for part in parts for file in part.files]
    )


def _read_list(path: Path) -> Campaign:
    table = read_table(path, required=("file", "log", "kind", "detector"))
    if "format_version" in table and table.numbers("format_version").max() > VERSION:
        raise ProductError(f"{path} has a format newer than version {VERSION}. Update enmap-nb.")
    scans, files = [], [path]
    for row, line in enumerate(table.lines):
        entry = {name: cells[row] for name, cells in table.cells.items() if cells[row]}
        attrs = {"kind": entry.get("kind", "").lower(), "detector": entry.get("detector", "").upper()}
        attrs["gain"] = entry.get("gain", GAINS[0]).lower()
        for name, choices in (("kind", LOGS), ("detector", DETECTORS), ("gain", GAINS)):
            if attrs[name] not in choices:
                raise ProductError(f"{path}, line {line}: choose the {name} among {', '.join(choices)}.")
        paths: dict[str, Path] = {
            name: path.parent / entry[name].replace("\\", "/")
            for name in ("file", "log", "deviation", "radiance")
            if name in entry
        }
        if lacking := {"file", "log", "radiance" if attrs["kind"] == "sphere" else "log"} - paths.keys():
            raise ProductError(f"{path}, line {line}: name the scan's {min(lacking)}.")
        scan = _read_scan(paths, attrs["kind"])
        for dim in DIMS[1:]:
            if f"{dim}s" in entry:
                scan[dim] = _indices(entry[f"{dim}s"], scan.sizes[dim], f"{path}, line {line}", dim)
        scans.append(scan.sortby(list(DIMS[1:])).assign_attrs(attrs, source=str(paths["file"])))
        files += paths.values()
    return Campaign(scans, list(dict.fromkeys(files)))


def _read_scan(paths: dict[str, Path], kind: str) -> xr.Dataset:
    scan = _read_frames(paths["file"])
    if "deviation" in paths:
        deviation = _read_frames(paths["deviation"])["signal"].values
        if deviation.shape != scan["signal"].shape:
            raise ProductError(
                f"{paths['deviation']} differs in size from {paths['file'].name}. Check the pair."
            )
        scan["deviation"] = DIMS, deviation
    if kind == "linearity" and "deviation" not in scan:
        raise ProductError(f"{paths['file']} has no deviation over the frames. Add it, or name its file.")

    log = read_table(paths["log"], required=LOGS[kind] or ("step",))
    if len(log) != scan.sizes["step"]:
        raise ProductError(
            f"{log.path} has {len(log)} rows for {scan.sizes['step']} steps. Give one for each."
        )
    for name in (*LOGS[kind], *(["flux"] if "flux" in log else [])):
        values = log.numbers(name)
        low, high, unit = _RANGES.get(name, (-np.inf, np.inf, ""))
        if (odd := np.flatnonzero((values < low) | (values > high))).size:
            raise ProductError(
                f"{log.path}, line {log.lines[odd[0]]}: {name} is {values[odd[0]]:g}. Give it in {unit}."
            )
        scan[name] = "step", values
    if "radiance" in paths:
        source = read_table(paths["radiance"], required=("wavelength", "radiance"))
        wavelength = source.numbers("wavelength")
        if wavelength.min() < 100 or (np.diff(wavelength) <= 0).any():
            raise ProductError(f"{source.path} does not list rising wavelengths in nm. Correct it.")
        scan["radiance"] = xr.DataArray(source.numbers("radiance"), {"wavelength": wavelength})
    return scan


def _read_frames(path: Path) -> xr.Dataset:
    if path.suffix.lower() == ".hdr":
        frames = envi.map_data(path, envi.read_header(path))
        scan = xr.Dataset({"signal": (DIMS, np.array(frames.swapaxes(0, 1), np.float32))})
    else:
        try:
            scan = xr.load_dataset(path, engine="netcdf4")
        except (OSError, RuntimeError, ValueError) as error:
            raise ProductError(
                f"{path} is missing or is not netCDF. Name a .nc file or an ENVI .hdr."
            ) from error
        names = [
            name for name in ("signal", "deviation") if name in scan and set(scan[name].dims) == set(DIMS)
        ]
        if "signal" not in names:
            raise ProductError(f"{path} has no variable signal({', '.join(DIMS)}). Add or rename it.")
        scan = scan[names].transpose(*DIMS).astype(np.float32).drop_attrs()
    return scan.assign_coords({dim: scan[dim].values for dim in DIMS[1:]})


def _indices(text: str, size: int, where: str, dim: str) -> np.ndarray:
    """Numbers and ranges such as `0 250 498:501`, where a range leaves out its end."""
    numbers: list[int] = []
    for item in re.split(r"[\s,;]+", text):
        found = re.fullmatch(r"(\d{1,5})(?::(\d{1,5}))?", item)
        numbers += range(int(found[1]), int(found[2] or int(found[1]) + 1)) if found else [-1]
    if len(set(numbers)) != size or len(numbers) != size or min(numbers) < 0:
        raise ProductError(
            f"{where}: {text[:40]!r} does not list the file's {size} {dim}s. Write them like 0 250 498:501."
        )
    return np.array(numbers)


def write_campaign(scans: Iterable[xr.Dataset], folder: Path) -> Path:
    """Write scans as netCDF, with their logs and their list."""
    folder.mkdir(parents=True, exist_ok=True)
    entries = []
    for number, scan in enumerate(scans, 1):
        entry = {name: scan.attrs[name] for name in ("kind", "detector", "gain")}
        stem = f"{number:02}_{entry['detector'].lower()}_{entry['kind']}"
        entry |= {"file": f"{stem}.nc", "log": f"{stem}.csv", "radiance": "", "format_version": VERSION}
        frames = scan[[name for name in ("signal", "deviation") if name in scan]]
        frames.astype(np.float32).drop_attrs().to_netcdf(folder / entry["file"], engine="netcdf4")
        log = {name: values.values for name, values in scan.data_vars.items() if values.dims == ("step",)}
        _write_csv({"step": np.arange(scan.sizes["step"])} | log, folder / entry["log"])
        if "radiance" in scan:
            entry["radiance"] = f"{stem}_radiance.csv"
            _write_csv(
                {name: scan[name].values for name in ("wavelength", "radiance")}, folder / entry["radiance"]
            )
        entries.append(entry)
    _write_csv(entries, folder / LIST)
    return folder


def _write_csv(content: object, path: Path) -> None:
    pd.DataFrame(content).to_csv(path, index=False, float_format="%.9g", lineterminator="\n")
