"""The calibration datatakes of one campaign, evaluated one after the other on the same tables."""

from collections.abc import Callable, Mapping

import xarray as xr

from enmap_nb.calibration.in_orbit import dark, leds, radiometry, sphere
from enmap_nb.calibration.in_orbit.frames import Finding
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.calibration import as_datetime
from enmap_nb.instrument.tables import for_bands

LONGEST_CAMPAIGN = 31  # days; the LEDs are used once a month

# Each step with the source that it needs, in the order in which they build on one another.
STEPS = {
    "leds": "led",
    "dark": None,
    "deep_space": "deep_space",
    "sphere": "doped_sphere",
    "lamps": "lamp",
    "sun": "sun",
}


class Campaign:
    """Holds the `current` tables, the `tables` as the steps so far would have them, and their `findings`."""

    def __init__(self, datatakes: Mapping[str, xr.Dataset], tables: xr.Dataset) -> None:
        self.datatakes = datatakes
        first = next(iter(datatakes.values()))
        if for_bands(tables, first).sizes["band"] != tables.sizes["band"]:
            raise ProductError(f"{first.attrs['source']} lacks bands of the tables. Record all bands.")
        self.current = self.tables = tables
        self.findings: dict[str, Finding] = {}

    def evaluate(self, step: str) -> Finding | None:
        """Run one of the `STEPS`; None if its datatake is missing. Any datatake has dark frames."""
        source = STEPS[step] or next(iter(self.datatakes))
        if source not in self.datatakes:
            return None
        analyses: dict[str, Callable[[xr.Dataset, xr.Dataset], Finding]] = {
            "leds": leds.analyse,
            "dark": dark.check_dark,
            "deep_space": dark.shutter_emission,
            "sphere": sphere.spectral_shift,
            "lamps": radiometry.lamps,
            "sun": lambda tile, tables: radiometry.diffuser(tile, tables, self.findings.get("lamps")),
        }
        finding = self.findings[step] = analyses[step](self.datatakes[source], self.tables)
        self.tables = finding.tables
        return finding

    @property
    def evidence(self) -> list[str]:
        used = ", ".join(f"{tile.attrs['datatake']} ({source})" for source, tile in self.datatakes.items())
        return [
            f"Datatakes: {used}.",
            *(line for finding in self.findings.values() for line in finding.evidence),
        ]

    @property
    def doubts(self) -> list[str]:
        """The findings' own, those of L0, and the changes that a missing datatake may hide."""
        doubts = [line for finding in self.findings.values() for line in finding.doubts]
        for tile in self.datatakes.values():
            doubts += [f"{tile.attrs['datatake']}: {line}" for line in tile.attrs.get("warnings", [])]
        starts = [as_datetime(tile.attrs["datatake_start"]) for tile in self.datatakes.values()]
        if (days := (max(starts) - min(starts)).days) > LONGEST_CAMPAIGN:
            doubts.append(f"The datatakes lie {days} days apart, and may not show the same instrument.")
        if "sun" in self.datatakes and "doped_sphere" not in self.datatakes:
            doubts.append("Without the doped sphere, a spectral shift may pass for a change of response.")
        return doubts

    @property
    def metrics(self) -> dict[str, float]:
        return {name: value for finding in self.findings.values() for name, value in finding.metrics.items()}
