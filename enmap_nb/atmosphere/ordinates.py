"""Monochromatic radiative transfer in plane-parallel layers, by sasktran2's discrete ordinates.

The forward peak is scaled away by delta-M (Wiscombe 1977), and single scattering is then added with the exact
phase function (Nakajima and Tanaka 1988).
"""

import os
from typing import NamedTuple

import numpy as np

from enmap_nb import threads
from enmap_nb.atmosphere.optics import SENSOR_LEVEL, Scatterer
from enmap_nb.errors import ProcessingError

STREAMS = 8
_LAYER = 1000.0  # m; only optical depths matter in plane-parallel layers
_NUDGE = 3e-4  # radian
_RAYLEIGH_AZIMUTHS = 3  # molecules, and so nearly all polarisation, act on these Fourier terms only

# sasktran2 would choose between two solvers by timing them, and they round differently.
os.environ.setdefault("SASKTRAN2_DO_BANDED_LU_BACKEND", "unblocked")


class Geometry(NamedTuple):
    """Zenith angles, and the sensor's azimuth less the sun's (0 looks away from the sun) [degree]."""

    sun_zenith: float
    view_zenith: float
    relative_azimuth: float

    @property
    def cos_sun(self) -> float:
        return float(np.cos(np.radians(self.sun_zenith)))

    @property
    def cos_view(self) -> float:
        return float(np.cos(np.radians(self.view_zenith)))

    @property
    def scattering_angle(self) -> float:
        sun, view, azimuth = np.radians(self)
        cosine = -np.cos(sun) * np.cos(view) - np.sin(sun) * np.sin(view) * np.cos(azimuth)
        return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


class Layers(NamedTuple):
    """Optical depths (..., wavelength, layer), from the ground up, and the scatterers that they belong to."""

    depths: tuple[np.ndarray, ...]
    scatterers: tuple[Scatterer, ...]
    gas: np.ndarray | float = 0.0


class _Scaled(NamedTuple):
    """Delta-M layers, with all cases on one axis."""

    shape: tuple[int, ...]
    depth: np.ndarray  # (case, layer)
    unscaled_depth: np.ndarray
    scattering: np.ndarray  # (case, layer, element, order): scattering depth times moment


def solve(layers: Layers, geometry: Geometry) -> np.ndarray:
    """Path reflectance, diffuse transmittance down and up, and spherical albedo: (4, ..., wavelength).

    All are shares [1] of the sunlight, over black ground. Discrete ordinates: Stamnes et al. (1988),
    doi:10.1364/AO.27.002502. Delta-M: Wiscombe (1977), J. Atmos. Sci. 34, 1408. Exact single scattering:
    Nakajima and Tanaka (1988), doi:10.1016/0022-4073(88)90031-3.
    """
    scaled = _scale(layers)
    cos_sun, cos_view = geometry.cos_sun, geometry.cos_view
    (path, _) = _reflectance(scaled, geometry, albedo=0.0, azimuths=STREAMS)
    path = path + _single_scattering(layers, scaled, geometry)

    # Light from a Lambertian ground has no azimuthal structure, so one Fourier term gives the rest.
    down = np.exp(-scaled.depth.sum(axis=1) / cos_sun)
    up = np.exp(-scaled.depth[:, :SENSOR_LEVEL].sum(axis=1) / cos_view)
    sensor, ground = [], []
    for albedo in (0.5, 1.0):
        at_sensor, at_ground = _reflectance(scaled, geometry, albedo=albedo, azimuths=1)
        sensor.append(at_sensor + albedo * down * up)
        ground.append(at_ground + albedo * down)
    spherical_albedo = (ground[1] - 2 * ground[0]) / (ground[1] - ground[0])
    total_down = ground[1] * (1 - spherical_albedo)
    total_up = (sensor[1] - sensor[0]) / (ground[1] - ground[0])

    diffuse_down = total_down - np.exp(-scaled.unscaled_depth.sum(axis=1) / cos_sun)
    diffuse_up = total_up - np.exp(-scaled.unscaled_depth[:, :SENSOR_LEVEL].sum(axis=1) / cos_view)
    functions = np.array([path, diffuse_down, diffuse_up, spherical_albedo])
    return np.maximum(functions, 1e-30).reshape(4, *scaled.shape)


def polarisation(layers: Layers, geometry: Geometry) -> np.ndarray:
    """What polarisation adds to the path reflectance (..., wavelength)."""
    scaled = _scale(layers)
    vector, scalar = (
        _reflectance(scaled, geometry, albedo=0.0, azimuths=_RAYLEIGH_AZIMUTHS, stokes=stokes)[0]
        for stokes in (3, 1)
    )
    return (vector - scalar).reshape(scaled.shape)


def _scale(layers: Layers) -> _Scaled:
    order = np.arange(STREAMS)
    identity = (2 * order + 1) * np.array([order >= 0, order >= 2, order >= 2, order < 0])
    unscaled = np.asarray(sum(layers.depths) + layers.gas)
    depth, scattering = unscaled.copy(), np.zeros((*unscaled.shape, *identity.shape))
    for own_depth, scatterer in zip(layers.depths, layers.scatterers):
        peak = scatterer.moments[:, 0, STREAMS] / (2 * STREAMS + 1)
        scatters = own_depth * scatterer.albedo[:, None]
        depth -= scatters * peak[:, None]
        moments = scatterer.moments[..., :STREAMS] - peak[:, None, None] * identity
        scattering += scatters[..., None, None] * moments[:, None]
    count = depth.shape[-1]
    flat = (array.reshape(-1, count, *array.shape[depth.ndim :]) for array in (depth, unscaled, scattering))
    return _Scaled(depth.shape[:-1], *flat)


def _single_scattering(layers: Layers, scaled: _Scaled, geometry: Geometry) -> np.ndarray:
    source = sum(
        depth * (scatterer.albedo * scatterer.phase(geometry.scattering_angle))[:, None]
        for depth, scatterer in zip(layers.depths, layers.scatterers)
    )
    seen = np.broadcast_to(source, (*scaled.shape, scaled.depth.shape[1])).reshape(scaled.depth.shape)
    above = np.cumsum(scaled.depth[:, ::-1], axis=1)[:, ::-1] - scaled.depth
    seen, above, depth = (array[:, :SENSOR_LEVEL] for array in (seen, above, scaled.depth))
    to_layer = above / geometry.cos_sun + (above - above[:, -1:]) / geometry.cos_view
    within = depth * (1 / geometry.cos_sun + 1 / geometry.cos_view)
    escaping = np.exp(-to_layer) * -np.expm1(-within) / within
    return (seen * escaping).sum(axis=1) / (4 * geometry.cos_sun * geometry.cos_view)


def _reflectance(
    scaled: _Scaled, geometry: Geometry, *, albedo: float, azimuths: int, stokes: int = 1
) -> np.ndarray:
    """Light scattered or reflected at least twice, as a reflectance at the sensor and at the ground."""
    import sasktran2 as sk

    config = sk.Config()
    config.num_threads = threads.count()
    config.num_stokes = stokes
    config.num_streams = config.num_singlescatter_moments = STREAMS
    config.num_forced_azimuth = azimuths
    config.multiple_scatter_source = sk.MultipleScatterSource.DiscreteOrdinates
    config.single_scatter_source = sk.SingleScatterSource.NoSource

    # Exactly at the zenith or in the sun's plane, sasktran2 can round its way to NaN.
    cos_sun, cos_view = np.minimum([geometry.cos_sun, geometry.cos_view], np.cos(_NUDGE))
    from_forward = np.arccos(-np.cos(np.radians(geometry.relative_azimuth))).clip(
        10 * _NUDGE, np.pi - 10 * _NUDGE
    )

    cases, count = scaled.depth.shape
    heights = _LAYER * np.arange(count + 1)
    model = sk.Geometry1D(
        cos_sun,
        0.0,
        6_371_000.0,
        heights,
        sk.InterpolationMethod.LowerInterpolation,
        sk.GeometryType.PlaneParallel,
    )
    rays = sk.ViewingGeometry()
    for height in (heights[SENSOR_LEVEL] + 1e-6, 1e-6):
        rays.add_ray(sk.GroundViewingSolar(cos_sun, from_forward, cos_view, height))

    # sasktran2 takes values at levels; the top one is not used.
    levels = np.minimum(np.arange(count + 1), count - 1)
    depth, scattering = scaled.depth[:, levels].T, scaled.scattering[:, levels].T
    air = sk.Atmosphere(model, config, numwavel=cases, calculate_derivatives=False)
    air.storage.total_extinction[:] = depth / _LAYER
    air.storage.ssa[:] = np.minimum(scattering[0, 0] / depth, 1 - 1e-6)
    for element, name in enumerate(("a1", "a2", "a3", "b1")[: 4 if stokes == 3 else 1]):
        getattr(air.leg_coeff, name)[:] = scattering[:, element] / scattering[0, 0]
    air.surface.albedo[:] = albedo

    radiance = sk.Engine(config, model, rays).calculate_radiance(air)["radiance"].values
    if not np.isfinite(radiance).all():
        raise ProcessingError(f"The radiative transfer failed for {geometry}. Please report this geometry.")
    return np.pi / cos_sun * radiance[:, :, 0].T
