"""Proposing a change of the calibration tables, and writing it as a new edition once it is accepted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb.calibration.parameters import Parameters
from enmap_nb.errors import OutputError, ParameterError
from enmap_nb.formats.instrument.calibration import (
    Edition,
    as_datetime,
    editions,
    read_tables,
    select_tables,
    write_tables,
)
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.tables import LAYOUT, nominal


@dataclass(frozen=True)
class Proposal:
    """What would change, a sentence on what was done about it, and the new file if there is one."""

    changes: pd.DataFrame
    outcome: str
    path: Path | None = None

    @property
    def metrics(self) -> dict[str, object]:
        return {"tables_changed": ", ".join(self.changes.index) or "none", "outcome": self.outcome}


def current_tables(p: Parameters, measured: str, columns: int) -> xr.Dataset:
    """The tables valid at the ISO 8601 time `measured`; without `p.tables`, nominal ones of `columns`."""
    return nominal(columns) if p.tables is None else read_tables(select_tables(p.tables, measured))


def propose(
    current: xr.Dataset,
    proposed: xr.Dataset,
    evidence: Sequence[str],
    p: Parameters,
    *,
    measured: str,
    folder: Path,
) -> Proposal:
    """Compare `proposed` with `current` tables, and write them as a new edition if `p.accept`.

    Accepting the same tables again writes nothing, and gives the same result.

    evidence : sentences that say why; they are stored in the new file
    measured : ISO 8601 time of the measurement
    folder : takes the new file, unless `p.tables` is a folder
    """
    changes = differences(current, proposed)
    if changes.empty:
        return Proposal(changes, "The tables hold; there is nothing to update.")
    if not p.accept:
        return Proposal(changes, "Proposed only. Set calibration.accept=true to write the new tables.")

    start = as_datetime(p.valid_from or measured).replace(microsecond=0)
    known = editions(p.tables) if p.tables else []
    for edition in known:
        if edition.valid_from == start and differences(read_tables(edition.path), proposed).empty:
            return Proposal(changes, _accepted(edition.path, start, known), edition.path)
    if passed := [edition for edition in known if as_datetime(measured) < edition.valid_from <= start]:
        raise ParameterError(
            f"{passed[0].path} starts between the measurement and calibration.valid_from, so its changes "
            "would be undone. Choose an earlier date, or measure again."
        )
    version = 1 + max([int(current.attrs["table_version"]), *(edition.table_version for edition in known)])
    path = (p.tables if p.tables and p.tables.is_dir() else folder) / f"tables_{start:%Y-%m-%d}_v{version}.nc"
    if path.exists():
        raise OutputError(f"{path} exists, and tables are never replaced. Move it away, or keep it.")
    edition_tables = proposed.copy()
    edition_tables.attrs = {
        "table_version": version,
        "valid_from": f"{start:%Y-%m-%dT%H:%M:%S}",
        "derived_from": current.attrs.get("sha256", "nominal"),
        "changed_tables": " ".join(changes.index),
        "evidence": "\n".join(evidence),
    }
    write_tables(edition_tables, path)
    return Proposal(changes, _accepted(path, start, known), path)


def _accepted(path: Path, start: datetime, known: Sequence[Edition]) -> str:
    outcome = f"Accepted as {path.name}, valid from {start:%Y-%m-%d %H:%M} UTC."
    if later := [edition for edition in known if edition.valid_from > start]:
        outcome += f" It ends on {later[0].valid_from:%Y-%m-%d}: {later[0].path.name} lacks this change."
    return outcome


def differences(current: xr.Dataset, proposed: xr.Dataset) -> pd.DataFrame:
    """For each table that differs: how many of its values do, and by how much."""
    rows: dict[str, tuple] = {}
    for name, (_, unit, _) in LAYOUT.items():
        old, new = current[name].values.astype(float), proposed[name].values.astype(float)
        if old.shape != new.shape:
            rows[name] = new.size, np.nan, np.nan, unit
        elif (differs := old != new).any():
            change = (new - old)[differs]
            if name in ("coefficient", "non_uniformity", "gain_ratio"):
                change, unit = 100 * change / old[differs], "%"
            sizes = (
                (np.nan, np.nan) if name == "defects" else (np.median(change), change[abs(change).argmax()])
            )
            rows[name] = int(differs.sum()), *sizes, "" if unit == "1" else unit
    return pd.DataFrame.from_dict(rows, "index", columns=["values changed", "median", "largest", "unit"])


def trends(editions_by_time: Mapping[np.datetime64, xr.Dataset]) -> pd.DataFrame:
    """Each detector's response [%], wavelength [nm] and defects over time, against the first tables."""
    first = next(iter(editions_by_time.values()))
    rows = []
    for time, tables in editions_by_time.items():
        if tables["defects"].shape != first["defects"].shape:
            continue
        response = 100 * (first["coefficient"].values / tables["coefficient"].values - 1)
        shift = tables["pixel_wavelength"].values - first["pixel_wavelength"].values
        for name, bands in detector_slices(tables).items():
            defects = np.count_nonzero(tables["defects"].values[bands])
            rows.append((time, name, np.median(response[bands]), shift[bands].mean(), defects))
    return pd.DataFrame(rows, columns=["time", "detector", "response", "shift", "defects"])


def mission(p: Parameters, current: xr.Dataset, proposed: xr.Dataset, measured: str) -> pd.DataFrame:
    """`trends` of all editions of the tables, with the `proposed` ones at the time of their measurement."""
    kept = ["coefficient", "pixel_wavelength", "defects"]
    every = [read_tables(edition.path) for edition in editions(p.tables)] if p.tables else [current]
    by_time = {as_datetime(tables.attrs["valid_from"]): tables[kept] for tables in every}
    by_time[as_datetime(measured)] = proposed
    return trends({np.datetime64(time.replace(tzinfo=None), "s"): by_time[time] for time in sorted(by_time)})
