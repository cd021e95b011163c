"""Solves the atmosphere for a scene's own geometry. docs/atmosphere.md gives the method."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import absorption, cache, scattering
from enmap_nb.atmosphere.axes import Axes
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.directions import DirectionRange
from enmap_nb.atmosphere.table import AtmosphereTable
from enmap_nb.errors import ParameterError

ELEVATIONS = (-1000.0, 15_000.0)  # m; the top leaves room for clouds
MAX_AOT550 = 5.0
_CLEARANCE = 20.0  # m of air that are always below the sensor


def solve(
    conditions: Conditions,
    angles: Angles | DirectionRange,
    *,
    elevation: ArrayLike = 0.0,
    aot550: ArrayLike = (0.0, 1.0),
) -> AtmosphereTable:
    """The table that covers the given values, and water vapour from 0 to 7 cm. NaNs are passed over.

    angles : one geometry, or a sample of all those of a scene or a datatake, extremes included
    elevation : of the ground [m above sea level]
    aot550 : aerosol optical thickness above the ground at 550 nm

    The air is plane-parallel, with the aerosol in one layer near Lambertian ground. Scattering is solved by
    discrete ordinates, and the gases absorb by correlated-k (`ordinates`, `build.correlated_k`).
    """
    lowest, highest = _limits("ground elevation", elevation, *ELEVATIONS)
    if conditions.sensor_altitude is not None:
        ceiling = conditions.sensor_altitude - _CLEARANCE
        if lowest > ceiling:
            raise ParameterError(
                f"The sensor, at {conditions.sensor_altitude:.0f} m, is not above the ground, at "
                f"{lowest:.0f} m. Give both in metres above sea level."
            )
        highest = min(highest, ceiling)
    axes = Axes.covering(_limits("aerosol optical thickness", aot550, 0.0, MAX_AOT550), (lowest, highest))
    directions = angles if isinstance(angles, DirectionRange) else DirectionRange.through(angles)
    anchors = directions.anchors()

    scatters = replace(conditions, ozone=0.0, sun_distance=1.0, absorbing_gases=True)
    key = repr((scatters, anchors, axes.aot550.tolist(), axes.elevation.tolist()))
    solved = cache.remember(key, lambda: scattering.solve(scatters, anchors, axes.aot550, axes.elevation))
    return AtmosphereTable(
        conditions, directions, axes, absorption.fine_table(conditions, anchors, solved, axes)
    )


def _limits(name: str, values: ArrayLike, least: float, most: float) -> tuple[float, float]:
    known = np.asarray(values)[np.isfinite(values)]
    if not known.size:
        raise ParameterError(f"The {name} is unknown everywhere. Give a value.")
    low, high = float(known.min()), float(known.max())
    if low < least or high > most:
        raise ParameterError(
            f"The {name} reaches {low if low < least else high:g}, but the atmosphere can be solved "
            f"only from {least:g} to {most:g}. Check its unit and its no-data value."
        )
    return low, high
