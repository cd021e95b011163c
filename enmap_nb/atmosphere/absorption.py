"""Applies the gases' correlated-k groups to the solved scattering, in every bin of the fine grid."""

from collections.abc import Sequence

import numba
import numpy as np

from enmap_nb import threads
from enmap_nb.atmosphere import database, gases, optics
from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.database import Arrays
from enmap_nb.atmosphere.ordinates import Geometry
from enmap_nb.atmosphere.scattering import GAS_DEPTHS, GAS_WAVELENGTHS

# Air masses are tabulated against the logarithm of a gas's optical depth.
_FIRST, _STEP, _COUNT = np.log(0.02), 0.125, 96
_DARKEST = 60.0  # optical depth; keeps float32 products from turning subnormal
_FAINT = 1e-3


def fine_table(
    conditions: Conditions,
    geometries: Sequence[Geometry],
    solved: Arrays,
    axes: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """The six additive terms of `terms.from_terms`: (geometry, aot550, vapour, elevation, term, bin)."""
    aot550, vapour, elevation = axes
    wavelength = database.bin_centres()
    sunlight = database.load("solar")["irradiance"] / conditions.sun_distance**2
    aerosol = aot550[:, None] * optics.aerosol_depth(conditions, wavelength)
    position = np.interp(np.log(wavelength), np.log(GAS_WAVELENGTHS), np.arange(len(GAS_WAVELENGTHS)))
    table = np.empty((len(geometries), *map(len, axes), 6, len(wavelength)), np.float32)

    def fill(level: int) -> None:
        ground, sensor = optics.end_pressures(conditions, elevation[level])
        absorbers = {
            "vapour": gases.vapour_depths(vapour, ground, sensor),
            "mixed": gases.mixed_depths(ground, sensor),
            "stratospheric": gases.stratospheric_depths(conditions.ozone, ground, sensor),
        }
        air = optics.rayleigh_depth(wavelength, ground)
        above_sensor = air * sensor / ground + aerosol * (sensor / ground) ** optics.AEROSOL_POWER

        for index, geometry in enumerate(geometries):
            # The absorbers' lines are taken to overlap at random, so their mean transmittances multiply.
            means = np.ones((8, 1, 1, 1))
            for name in ("stratospheric", "mixed", "vapour") if conditions.absorbing_gases else ():
                air_masses = _tabulate(solved[name][index, :, :, level], GAS_DEPTHS[name])
                means = means * _group_means(
                    *absorbers[name], air_masses, position, geometry.cos_sun, geometry.cos_view
                )
            clear = optics.between_wavelengths(solved["clear"][index, :, :, level], wavelength)
            path, diffuse_down, diffuse_up, spherical_albedo = clear[:, :, None]
            down = sunlight * np.exp(-(air + aerosol)[:, None] / geometry.cos_sun)
            up = np.exp(-(air + aerosol - above_sensor)[:, None] / geometry.cos_view)
            sky = sunlight * diffuse_down

            seen_directly = up * (down * means[3] + sky * means[4])
            seen_diffusely = diffuse_up * (down * means[5] + sky * means[6])
            terms = (
                sunlight / np.pi * path * means[0],
                down * means[1],
                sky * means[2],
                seen_directly,
                seen_diffusely,
                (seen_directly + seen_diffusely) * spherical_albedo * means[7] / means[3],
            )
            for term, values in enumerate(terms):
                table[index, :, :, level, term] = np.maximum(values, 1e-20)

    threads.each(fill, range(len(elevation)))
    return table


def _tabulate(air_masses: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """From (function, aot550, wavelength, solved depth) to (aot550, wavelength, dense depth, function)."""
    nodes, wanted = np.log(depths), _FIRST + _STEP * np.arange(_COUNT)
    weights = optics.spline_weights(nodes, np.clip(wanted, nodes[0], nodes[-1]))
    if len(nodes) > 1:
        # Beyond the last depth, the last power law goes on.
        weights[:, -2:] += np.outer(np.maximum(wanted - nodes[-1], 0), [-1, 1]) / (nodes[-1] - nodes[-2])
    return np.ascontiguousarray(np.exp(np.einsum("fawd,td->awtf", np.log(air_masses), weights)))


@numba.njit(cache=True, nogil=True, inline="always")
def _transmit(depth: float) -> float:
    return 1 - depth * (1 - depth / 2) if depth < 0.01 else np.exp(-min(depth, _DARKEST))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _group_means(
    total: np.ndarray,
    below_sensor: np.ndarray,
    weights: np.ndarray,
    air_masses: np.ndarray,
    position: np.ndarray,
    cos_sun: float,
    cos_view: float,
) -> np.ndarray:
    """One gas's transmittances (8, aot550, amount, bin), averaged over the groups of each bin.

    In order: of the path radiance; of the direct and the diffuse flux; of those two fluxes seen directly; of
    the same seen diffusely; and of the direct beam with one more round trip between the ground and the sky.
    """
    amounts, bins, groups = total.shape
    means = np.zeros((8, len(air_masses), amounts, bins))
    slant, dimmed = np.ones(4), np.ones(4)
    for amount in range(amounts):
        for i in range(bins):
            left = min(int(position[i]), air_masses.shape[1] - 2)
            right_share = position[i] - left
            faint = total[amount, i].max() < _FAINT
            for group in range(1 if faint else groups):
                weight, depth, below = weights[group], total[amount, i, group], below_sensor[amount, i, group]
                if faint:
                    weight, depth, below = 1.0, 0.0, 0.0
                    for member in range(groups):
                        depth += weights[member] * total[amount, i, member]
                        below += weights[member] * below_sensor[amount, i, member]
                slant[1], slant[2], slant[3] = depth / cos_sun, below / cos_view, depth
                slant[0] = slant[1] + slant[2]
                down, up = _transmit(slant[1]), _transmit(slant[2])
                place = min((np.log(depth) - _FIRST) / _STEP, _COUNT - 1.001) if depth > 0.02 else 0.0
                low = int(max(place, 0.0))
                high_share = place - low

                for aot in range(len(air_masses)):
                    for f in range(4):
                        near = air_masses[aot, left, low, f]
                        near += high_share * (air_masses[aot, left, low + 1, f] - near)
                        far = air_masses[aot, left + 1, low, f]
                        far += high_share * (air_masses[aot, left + 1, low + 1, f] - far)
                        dimmed[f] = _transmit(slant[f] * (near + right_share * (far - near)))
                    path, sky, blur, round_trip = dimmed[0], dimmed[1], dimmed[2], dimmed[3]
                    parts = (
                        path,
                        down,
                        sky,
                        down * up,
                        sky * up,
                        down * blur,
                        sky * blur,
                        down * up * round_trip,
                    )
                    for part in range(8):
                        means[part, aot, amount, i] += weight * parts[part]
    return means
