"""Record a datatake: run both detectors through a plan, and write their packets and the satellite's."""

from collections.abc import Callable, Iterator
from datetime import UTC
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.formats import raw
from enmap_nb.formats.raw.plan import Bands, Phase, Plan, write_plan
from enmap_nb.instrument import facts
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.simulate.detector import Detector

OPTICS_TEMPERATURE = 21.8  # °C
DARK_FRAMES = 64
DARK_PAUSE = 3.0  # seconds in which the shutter moves
FRAMES_PER_BLOCK = 64

# For a detector and a range of frames, radiance (band, frame, column) [mW m-2 sr-1 nm-1].
Radiance = Callable[[str, int, int], np.ndarray]
# For a detector, a phase and a range of its frames, likewise.
Light = Callable[[str, Phase, int, int], np.ndarray]
# Is shown a detector's name, the first frame and the samples of each block that saw the Earth.
Watch = Callable[[str, int, np.ndarray], None]
# GPS times, Earth-fixed positions and velocities, and quaternions (x, y, z, w).
Navigation = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def write_datatake(
    folder: Path,
    instrument: xr.Dataset,
    radiance: Radiance,
    *,
    frames: int,
    start_time: np.datetime64,
    navigation: Navigation,
    datatake: int,
    seed: int = 0,
    noise: bool = True,
    optics_temperature: float = OPTICS_TEMPERATURE,
    watch: Watch | None = None,
) -> None:
    """Write a raw datatake of the Earth, with dark frames before and after.

    Frame i of both detectors is exposed at `start_time` (UTC) + i / 230 s. `radiance` is asked for the
    frames of VNIR and then of SWIR, in rising order.
    """
    plan = make_plan(instrument, [Phase(source="earth", start=0, frames=frames)], start_time, datatake)

    def light(detector: str, _: Phase, first: int, stop: int) -> np.ndarray:
        return radiance(detector, first, stop)

    record(
        folder,
        plan,
        instrument,
        light,
        seed if noise else None,
        optics_temperature=optics_temperature,
        watch=watch,
    )
    times, position, velocity, quaternions = navigation
    raw.write_records(folder, "orbit", plan, times, position=position, velocity=velocity)
    raw.write_records(folder, "attitude", plan, times, quaternion=quaternions)


def make_plan(instrument: xr.Dataset, phases: list[Phase], start_time: np.datetime64, datatake: int) -> Plan:
    """The plan that puts dark frames, in both gains, before and after `phases`."""
    before = phases[0].start - DARK_PAUSE - DARK_FRAMES / facts.FRAME_RATE
    after = phases[-1].start + phases[-1].frames / facts.FRAME_RATE + DARK_PAUSE
    darks = [
        Phase(source="shutter", start=at, frames=DARK_FRAMES, gain="alternating") for at in (before, after)
    ]
    vnir, swir = (
        Bands(**{name: instrument[name].values[rows].round(3).tolist() for name in ("wavelength", "fwhm")})
        for rows in detector_slices(instrument).values()
    )
    return Plan(
        datatake=datatake,
        start_time=start_time.astype("datetime64[us]").item().replace(tzinfo=UTC),
        columns=instrument.sizes["column"],
        phases=[darks[0], *phases, darks[1]],
        vnir=vnir,
        swir=swir,
    )


def record(
    folder: Path,
    plan: Plan,
    instrument: xr.Dataset,
    light: Light,
    seed: int | None,
    *,
    optics_temperature: float = OPTICS_TEMPERATURE,
    sun_incidence: Callable[[np.ndarray], np.ndarray] | None = None,
    watch: Watch | None = None,
) -> None:
    """Write the plan, both detectors' channels and the housekeeping. Without a `seed` there is no noise.

    sun_incidence : on the diffuser [degree], for seconds since the start of the datatake
    """
    folder.mkdir(parents=True, exist_ok=True)
    for name in facts.DETECTORS:
        raw.write_frames(folder, name.lower(), plan, samples(plan, instrument, name, light, seed, watch))

    start = raw.start_seconds(plan)
    first, last = raw.planned_times(plan)[[0, -1]] - start
    seconds = np.arange(np.floor(first) - 1, last + 2)
    values = {
        name: (low + high) / 2 + (high - low) / 20 * np.sin(seconds / 7 + position)
        for position, (name, (_, low, high)) in enumerate(facts.HOUSEKEEPING.items())
    }
    values["optics_temperature"] = np.full(seconds.size, optics_temperature)
    values["electronics_temperature"] = electronics_temperature(seconds)
    values["sun_incidence"] = sun_incidence(seconds) if sun_incidence else np.full(seconds.size, 120)
    values["status"] = np.full(seconds.size, 2 ** len(facts.STATUS_BITS) - 1)
    raw.write_records(folder, "housekeeping", plan, start + seconds, **values)
    write_plan(plan, folder)


def electronics_temperature(seconds: np.ndarray) -> np.ndarray:
    """The cycle of the heater [°C], which the dark frames before and after cannot follow."""
    return facts.ELECTRONICS_REFERENCE + 0.4 + 0.8 * np.cos(2 * np.pi * seconds / 30)


def samples(
    plan: Plan, instrument: xr.Dataset, name: str, light: Light, seed: int | None, watch: Watch | None = None
) -> Iterator[np.ndarray]:
    """What one detector reads during the plan, in blocks of (band, frame, column)."""
    detector = Detector(instrument, name, None if seed is None else (seed, plan.datatake))
    for phase in plan.phases:
        closed = phase.source == "shutter"
        # Dark frames alternate the gain only where the detector may use both over the Earth.
        gain = "operational" if closed and name == "SWIR" and phase.gain == "alternating" else phase.gain
        for first in range(0, phase.frames, FRAMES_PER_BLOCK):
            stop = min(first + FRAMES_PER_BLOCK, phase.frames)
            seconds = phase.start + np.arange(first, stop) / facts.FRAME_RATE
            if closed:
                signal = np.zeros((detector.tables.sizes["band"], stop - first, plan.columns), np.float32)
            else:
                signal = detector.collect(light(name, phase, first, stop), optics=phase.source != "led")
            temperature = electronics_temperature(seconds)
            block = detector.read(
                signal, seconds, temperature, gain=gain, exposure=phase.exposure, shutter=closed
            )
            if watch and phase.source == "earth":
                watch(name, first, block)
            yield block
