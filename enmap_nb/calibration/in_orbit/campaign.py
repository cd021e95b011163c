"""The calibration datatakes of one campaign, evaluated one after the other on the same tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import xarray as xr

from enmap_nb import records
from enmap_nb.calibration import updates
from enmap_nb.calibration.in_orbit import dark, frames, leds, radiometry, sphere
from enmap_nb.calibration.in_orbit.frames import Result
from enmap_nb.calibration.parameters import Parameters
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import ProductRef
from enmap_nb.formats.instrument.calibration import as_datetime
from enmap_nb.instrument.tables import for_bands
from enmap_nb.records import Finding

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


@dataclass(frozen=True, eq=False)
class Campaign:
    """L0 tiles by source, oldest first, the `current` tables, and the `results` of the steps so far."""

    datatakes: Mapping[str, xr.Dataset]
    current: xr.Dataset
    results: Mapping[str, Result] = field(default_factory=dict)
    files: Sequence[Path] = ()

    def __post_init__(self) -> None:
        first = next(iter(self.datatakes.values()))
        if for_bands(self.current, first).sizes["band"] != self.current.sizes["band"]:
            raise ProductError(f"{first.attrs['source']} lacks bands of the tables. Record all bands.")

    @property
    def tables(self) -> xr.Dataset:
        """The tables as the steps so far would have them."""
        return list(self.results.values())[-1].tables if self.results else self.current

    @property
    def start_time(self) -> str:
        return next(iter(self.datatakes.values())).attrs["datatake_start"]

    @property
    def listing(self) -> dict[str, str]:
        return {source: f"{tile.datatake}, {tile.datatake_start}" for source, tile in self.datatakes.items()}

    @property
    def evidence(self) -> list[str]:
        used = ", ".join(f"{tile.attrs['datatake']} ({source})" for source, tile in self.datatakes.items())
        return [
            f"Datatakes: {used}.",
            *(line for result in self.results.values() for line in result.evidence),
        ]

    @property
    def findings(self) -> list[Finding]:
        """The warnings of the steps and of L0, and the changes that a missing datatake may hide."""
        found = [finding for result in self.results.values() for finding in result.findings]
        for tile in self.datatakes.values():
            found += [
                replace(finding, message=f"{tile.attrs['datatake']}: {finding}")
                for finding in records.findings(tile)
                if finding.severity == "warning"
            ]
        starts = [as_datetime(tile.attrs["datatake_start"]) for tile in self.datatakes.values()]
        if (days := (max(starts) - min(starts)).days) > LONGEST_CAMPAIGN:
            text = f"The datatakes lie {days} days apart, and may not show the same instrument."
            found.append(Finding("campaign_too_long", "warning", text, {"days": days}))
        if "sun" in self.datatakes and "doped_sphere" not in self.datatakes:
            text = "Without the doped sphere, a spectral shift may pass for a change of response."
            found.append(Finding("no_doped_sphere", "warning", text))
        return found

    @property
    def metrics(self) -> dict[str, float]:
        return {name: value for result in self.results.values() for name, value in result.metrics.items()}


def open_campaign(products: Sequence[ProductRef], calibration: Parameters) -> Campaign:
    """The latest datatake of each source among L0 products, with the tables valid at the first."""
    datatakes = frames.by_source(products)
    first = next(iter(datatakes.values()))
    tables = updates.current_tables(calibration, first.attrs["datatake_start"], first.sizes["column"])
    return Campaign(datatakes, tables, files=[path for product in products for path in product.paths])


def evaluate(campaign: Campaign, step: str) -> Campaign:
    """The campaign with the result of one of the `STEPS`; unchanged if that step's datatake is missing."""
    if step not in STEPS:
        raise ParameterError(f"There is no step '{step}'. Choose among {', '.join(STEPS)}.")
    if step in campaign.results:
        raise ParameterError(f"'{step}' was evaluated already. Give the campaign from before.")
    source = STEPS[step] or next(iter(campaign.datatakes))  # any datatake has dark frames
    if source not in campaign.datatakes:
        return campaign
    analyses: dict[str, Callable[[xr.Dataset, xr.Dataset], Result]] = {
        "leds": leds.analyse,
        "dark": dark.check_dark,
        "deep_space": dark.shutter_emission,
        "sphere": sphere.spectral_shift,
        "lamps": radiometry.lamps,
        "sun": lambda tile, tables: radiometry.diffuser(tile, tables, campaign.results.get("lamps")),
    }
    result = analyses[step](campaign.datatakes[source], campaign.tables)
    return replace(campaign, results={**campaign.results, step: result})


def evaluate_all(campaign: Campaign) -> Campaign:
    """All `STEPS` in their order, as the notebook `in_orbit` takes them."""
    for step in STEPS:
        campaign = evaluate(campaign, step)
    return campaign
