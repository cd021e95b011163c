"""What the notebook `in_orbit` of release 0.1.0 calls, and has since changed."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from enmap_nb.calibration.in_orbit import campaign
from enmap_nb.calibration.in_orbit.frames import Result


class Campaign:
    """A campaign that `evaluate` advances in place."""

    def __init__(self, datatakes: Mapping[str, xr.Dataset], tables: xr.Dataset) -> None:
        self._state = campaign.Campaign(datatakes, tables)

    def evaluate(self, step: str) -> Result | None:
        self._state = campaign.evaluate(self._state, step)
        return self._state.results.get(step)

    @property
    def doubts(self) -> list[str]:
        return [finding.message for finding in self._state.findings]

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_state"), name)
