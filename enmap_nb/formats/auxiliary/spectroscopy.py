"""The files of `enmap-nb build-tables`: a folder of CSV tables, and HITRAN `.par` line lists."""

import gzip
import importlib.util
import shutil
from collections import defaultdict
from collections.abc import Sequence
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd

from enmap_nb.atmosphere import database
from enmap_nb.atmosphere.build import Sources, build
from enmap_nb.atmosphere.database import Arrays
from enmap_nb.atmosphere.lines import MOLAR_MASS, Lines
from enmap_nb.errors import OutputError, ProcessingError, ProductError
from enmap_nb.formats.text import decode, read_numbers
from enmap_nb.water import optics

_POLYNOMIAL = ("wavelength_air_nm", "c0", "c1", "c2")
_INDEX = ("component", "rh", "wavelength_um", "n", "k")
_TABLES = {
    "lines/partition_sums": ("temperature", *MOLAR_MASS),
    "cross_sections/o3": _POLYNOMIAL,
    "cross_sections/no2": _POLYNOMIAL,
    "cross_sections/h2o_continuum": ("nu", "self", "foreign", "self_exponent"),
    "cross_sections/o2_collision": ("nu", "k"),
    "solar/tsis1_hsrs": ("wavelength_nm", "irradiance"),
    "aerosol/shettle_fenn_size": ("component", "rh", "mode_radius_um", "log10_sigma"),
    "aerosol/shettle_fenn_index": _INDEX,
    "aerosol/opac_size": ("component", "rh", "r_min_um", "r_max_um", "mode_radius_um", "density", "sigma"),
    "aerosol/opac_index": _INDEX,
}
_WATER = ("pure_water_absorption_wopp_v3.txt", "phytoplankton_absorption_A_B.txt")

# HITRAN's molecule numbers, and the columns of its 160-character records in the order of `Lines`.
_MOLECULES = {1: "h2o", 2: "co2", 4: "n2o", 5: "co", 6: "ch4", 7: "o2"}
_FIELDS = ((3, 15), (15, 25), (35, 40), (40, 45), (45, 55), (55, 59), (59, 67))


def rebuild(folder: Path, par_files: Sequence[Path], water_folder: Path | None, out: Path) -> list[Path]:
    """Build the shipped tables below `out`, laid out as in the package, and return their paths."""
    sources = read_sources(folder, par_files)
    constants = [read_numbers(water_folder / name) for name in _WATER] if water_folder else []
    if importlib.util.find_spec("joseki") is None:
        raise ProcessingError("Building the tables needs joseki. Install it: pip install 'enmap-nb[tables]'.")
    tables = {out / "atmosphere" / "data": build(sources)}
    if constants:
        tables[out / "water" / "data"] = optics.build(*constants)
    try:
        for target, arrays in tables.items():
            database.save(arrays, target)
        notice = out / "atmosphere" / "data" / "AER_NOTICE.txt"
        if not notice.exists():
            shutil.copyfile(database.FOLDER / notice.name, notice)
    except OSError as error:
        raise OutputError(f"{out} cannot be written ({error.strerror}). Choose another --out.") from None
    return [target / f"{name}.npz" for target, arrays in tables.items() for name in arrays]


def read_sources(folder: Path, par_files: Sequence[Path] = ()) -> Sources:
    """Read the builder's inputs. A gas that occurs in `par_files` takes all its lines from them."""
    tables, lines = read_tables(folder), read_par(par_files)
    for gas in MOLAR_MASS:
        if gas not in lines:
            parts = [_read_csv(path, Lines._fields) for path in _find(folder, f"lines/{gas}")]
            lines[gas] = Lines(*(np.concatenate([part[field] for part in parts]) for field in Lines._fields))
    return Sources(lines, tables)


def read_tables(folder: Path) -> dict[str, Arrays]:
    """Everything but the lines, by file stem and column."""
    return {Path(name).name: _read_csv(_find(folder, name)[0], columns) for name, columns in _TABLES.items()}


def read_par(paths: Sequence[Path]) -> dict[str, Lines]:
    """The lines of H2O, CO2, N2O, CO, CH4 and O2 in HITRAN files. Other molecules are passed over."""
    records: dict[str, list[list[float]]] = defaultdict(list)
    for path in dict.fromkeys(paths):
        found = False
        for number, line in enumerate(_text(path).splitlines(), 1):
            if not line.strip():
                continue
            try:
                if len(line) < _FIELDS[-1][1]:
                    raise ValueError(line)
                molecule, values = int(line[:2]), [float(line[start:stop]) for start, stop in _FIELDS]
            except ValueError:
                raise ProductError(
                    f"{path}, line {number}: not a HITRAN record. Export the 160-character .par format."
                ) from None
            if molecule in _MOLECULES:
                records[_MOLECULES[molecule]].append(values)
                found = True
        if not found:
            raise ProductError(f"{path} has no lines of H2O, CO2, N2O, CO, CH4 or O2. Leave it out.")
    return {gas: Lines(*np.array(rows).T) for gas, rows in records.items()}


def _find(folder: Path, name: str) -> list[Path]:
    """The table `name`, then its supplements, such as `co2_reconstructed` after `co2`."""
    patterns = [f"{name}{supplement}.csv{packed}" for supplement in ("", "_*") for packed in ("", ".gz")]
    paths = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    if not paths:
        raise ProductError(
            f"{folder} has no {name}.csv or .csv.gz. docs/atmosphere.md lists the files needed."
        )
    return paths


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
        return decode(gzip.decompress(data) if path.suffix == ".gz" else data, path)
    except (OSError, EOFError) as error:
        raise ProductError(
            f"{path} cannot be read ({error}). Check the path, or fetch the file again."
        ) from None


def _read_csv(path: Path, columns: Sequence[str]) -> Arrays:
    try:
        frame = pd.read_csv(StringIO(_text(path)), usecols=list(columns), na_filter=False)
        return {name: frame[name].to_numpy(str if name == "component" else float) for name in columns}
    except ValueError:
        raise ProductError(
            f"{path} must be comma-separated numbers under a header with {', '.join(columns)}. Save it so."
        ) from None
