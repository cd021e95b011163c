"""Hands the detectors their radiance a block of frames at a time, and stores that block's truth."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.formats.instrument import truth
from enmap_nb.geometry import timescales
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.model import RADIANCE_UNITS
from enmap_nb.simulate.ground.surface import through_bands
from enmap_nb.simulate.ground.world import World

PROBE_STEP = 32  # frames between those whose true radiance and counts are kept
_PROBES = ("band", "probe", "column")


class Recorder:
    """Frames must be asked for in rising order, in ranges that do not cross the ends of `blocks`."""

    def __init__(
        self,
        folder: Path,
        instrument: xr.Dataset,
        world: World,
        blocks: Sequence[range],
        seen: Callable[[str, range, range], tuple[xr.Dataset, np.ndarray]],
    ) -> None:
        self._folder, self._instrument, self._world, self._seen = folder, instrument, world, seen
        self._starting_at = {block.start: block for block in blocks}
        self._radiance, self._truth = np.empty(0), xr.Dataset()

    def radiance(self, detector: str, first: int, stop: int) -> np.ndarray:
        """(band, frame, column) at the aperture."""
        if first in self._starting_at:
            self._begin(detector, self._starting_at[first])
        return self._radiance[:, first - self._block.start : stop - self._block.start].copy()

    def watch(self, detector: str, first: int, counts: np.ndarray) -> None:
        """Take note of what the detector read; a block's truth is written with its last frame."""
        self._counts.append(counts[:, -first % PROBE_STEP :: PROBE_STEP].copy())
        if first + counts.shape[1] == self._block.stop:
            self._truth["counts"] = _PROBES, np.concatenate(self._counts, axis=1)
            truth.write_block(self._folder, detector, self._truth)
            self._radiance, self._truth = np.empty(0), xr.Dataset()

    def _begin(self, detector: str, block: range) -> None:
        bands = self._instrument.isel(band=detector_slices(self._instrument)[detector])
        self._block, self._counts = block, list[np.ndarray]()
        view, self._radiance = self._seen(detector, block, range(bands.sizes["band"]))

        kept = view[["longitude", "latitude", "height"]]
        if detector == "VNIR":
            surface = self._world.surface
            wavelength, fwhm = self._instrument["wavelength"].values, self._instrument["fwhm"].values
            kept = view.drop_vars("background").assign_coords(
                material=list(surface.names), channel=wavelength
            )
            kept["spectra"] = ("channel", "material"), through_bands(surface.spectra, wavelength, fwhm)
        kept["time"] = "line", timescales.gps_to_utc(self._world.times[block])
        kept["radiance"] = _PROBES, self._radiance[:, ::PROBE_STEP], {"units": RADIANCE_UNITS}
        coords = {name: bands[name].variable for name in ("band", "wavelength", "fwhm")}
        self._truth = kept.assign_coords(
            coords | {"line": np.array(block), "probe": np.array(block[::PROBE_STEP])}
        )
