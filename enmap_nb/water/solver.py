"""The kernels of `model`: its reflectance, and Gauss-Newton steps for many pixels side by side.

Arrays end in an axis of lanes, over which the compiler vectorises. A lane whose pixel has converged takes the
next one, so no pixel's result depends on its neighbours.
"""

import numba
import numpy as np

# The state is ln chlorophyll [mg m-3], ln suspended matter [g m-3], ln dissolved matter's absorption at
# 440 nm [m-1], and the spectral slope of the particles' backscatter.
STATE = 4
_LOWEST = np.array([np.log(0.01), np.log(0.01), np.log(0.001), -0.5])
_HIGHEST = np.array([np.log(500.0), np.log(2000.0), np.log(30.0), 3.0])
_ITERATIONS, _CONVERGED = 25, 0.05
_LANES = 64

_inlined = numba.njit(nogil=True, error_model="numpy", inline="always")


@numba.njit(cache=True, nogil=True, error_model="numpy")
def reflectance(state: np.ndarray, table: np.ndarray, backscatter: float) -> np.ndarray:
    """π·Rrs (band) for one `state`; `table` holds the rows of `optics.Constants`."""
    suspended, dissolved = np.exp(state[1]), np.exp(state[2])
    out = np.empty(table.shape[1])
    for band in range(len(out)):
        out[band] = _water(state[0], suspended, dissolved, state[3], _column(table, band), backscatter)[STATE]
    return out


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def fit(
    spectra: np.ndarray,
    table: np.ndarray,
    backscatter: float,
    errors: np.ndarray,
    prior: np.ndarray,
    precision: np.ndarray,
    offset: np.ndarray,
    gain: np.ndarray,
    expected: np.ndarray,
    sigma: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (pixel, ...), which comes with the first states: state, amounts, three sigmas, misfit."""
    bands, size = spectra.shape[1], STATE + len(offset)
    pixels, iterations, known = np.full(_LANES, -1), np.zeros(_LANES, np.int64), np.zeros(_LANES)
    measured, x, mean = np.zeros((bands, _LANES)), np.zeros((size, _LANES)), np.zeros((size, _LANES))
    stiffness = np.ones((size, _LANES))
    # The normal matrix, with the gradient and χ² as one more row.
    normal, rows = np.empty((size + 1, size + 1, _LANES)), np.empty((size + 1, _LANES))
    misfit, column = np.empty(_LANES), np.empty(size)
    following = 0
    while True:
        for lane in range(_LANES):
            while pixels[lane] < 0 and following < len(spectra):
                count, total = 0, 0.0
                for band in range(bands):
                    measured[band, lane] = spectra[following, band]
                    count += np.isfinite(spectra[following, band])
                for k in range(STATE):
                    x[k, lane], mean[k, lane] = out[following, k], prior[k]
                for k in range(STATE, size):
                    x[k, lane] = mean[k, lane] = expected[following, k - STATE]
                    stiffness[k, lane] = 1 / sigma[following, k - STATE] ** 2
                    total += x[k, lane] + stiffness[k, lane]
                if count < max(STATE, bands // 2) or np.isnan(total):
                    out[following] = np.nan
                else:
                    pixels[lane], iterations[lane], known[lane] = following, 0, count
                following += 1
        if pixels.max() < 0:
            return

        _start_from_prior(x, mean, stiffness, precision, normal)
        _add_bands(measured, x, table, backscatter, errors, offset, gain, rows, normal)
        for lane in range(_LANES):
            misfit[lane] = np.sqrt(normal[size, size, lane] / known[lane])
        _solve(normal)

        for lane in range(_LANES):
            pixel = pixels[lane]
            if pixel < 0:
                continue
            # Late steps are shortened, which ends the rare oscillation.
            reach, moved = 1.0 if iterations[lane] < 8 else 0.5, 0.0
            for k in range(size):
                old = x[k, lane]
                new = old + reach * normal[size, k, lane]
                if k < STATE:
                    new = min(max(new, old - reach, _LOWEST[k]), old + reach, _HIGHEST[k])
                    moved = max(moved, abs(new - old))
                x[k, lane] = new
            iterations[lane] += 1
            if iterations[lane] < _ITERATIONS and (moved >= _CONVERGED or iterations[lane] == 1):
                continue
            for k in range(size):
                out[pixel, k] = x[k, lane]
            for k in range(3):
                out[pixel, size + k] = np.sqrt(_variance(normal, lane, k, column)) * max(misfit[lane], 1.0)
            out[pixel, size + 3], pixels[lane] = misfit[lane], -1


@_inlined
def _exp(x: float) -> float:
    """Good to 1e-7 for |x| < 10. The library's function would not be vectorised."""
    y = (x if x > -40 else -40.0) / 64
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@_inlined
def _column(table: np.ndarray, i: int) -> tuple[float, ...]:
    return table[0, i], table[1, i], table[2, i], table[3, i], table[4, i], table[5, i], table[6, i]


@_inlined
def _water(
    log_chlorophyll: float,
    suspended: float,
    dissolved: float,
    particle_slope: float,
    constants: tuple[float, ...],
    backscatter: float,
) -> tuple[float, ...]:
    """The derivatives by the state, and then the reflectance.

    Below the surface after Gordon et al. (1988), and through it after Lee et al. (2002).
    """
    absorbed, molecules, scale, power, per_dissolved, per_suspended, log_wavelength = constants
    algae = scale * _exp(power * log_chlorophyll)
    yellow, grains = dissolved * per_dissolved, suspended * per_suspended
    particles = backscatter * suspended * _exp(-particle_slope * log_wavelength)
    scattered = molecules + particles
    per_total = 1 / (absorbed + algae + yellow + grains + scattered)
    share = scattered * per_total
    below = share * (0.0949 + 0.0794 * share)
    trapped = 1 / (1 - 1.7 * below)
    slope = 0.52 * np.pi * trapped * trapped * (0.0949 + 2 * 0.0794 * share) * per_total
    return (
        -slope * share * algae * power,
        slope * ((1 - share) * particles - share * grains),
        -slope * share * yellow,
        -slope * (1 - share) * particles * log_wavelength,
        0.52 * np.pi * below * trapped,
    )


@_inlined
def _start_from_prior(
    x: np.ndarray, mean: np.ndarray, stiffness: np.ndarray, precision: np.ndarray, normal: np.ndarray
) -> None:
    size, lanes = x.shape
    normal[:] = 0
    for i in range(STATE):
        for j in range(STATE):
            value = precision[i, j]
            for lane in range(lanes):
                normal[i, j, lane] = value
                normal[size, i, lane] += value * (mean[j, lane] - x[j, lane])
    for i in range(STATE, size):
        for lane in range(lanes):
            normal[i, i, lane] = stiffness[i, lane]
            normal[size, i, lane] = stiffness[i, lane] * (mean[i, lane] - x[i, lane])


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _add_bands(
    measured: np.ndarray,
    x: np.ndarray,
    table: np.ndarray,
    backscatter: float,
    errors: np.ndarray,
    offset: np.ndarray,
    gain: np.ndarray,
    rows: np.ndarray,
    normal: np.ndarray,
) -> None:
    """Add each band's products of its Jacobian and residual, both over its error, to `normal`."""
    size, lanes = x.shape
    work = np.empty((11, _LANES))  # of a fixed shape, so that the compiler sees that its rows are apart
    own, added, scale, weight, chlorophyll, suspended, dissolved = 4, 5, 6, 7, 8, 9, 10
    for lane in range(lanes):
        work[suspended, lane], work[dissolved, lane] = _exp(x[1, lane]), _exp(x[2, lane])
        work[chlorophyll, lane] = x[0, lane]
    for band in range(len(measured)):
        constants, noise, relative = _column(table, band), errors[0, band], errors[1, band]
        for lane in range(lanes):
            work[0, lane], work[1, lane], work[2, lane], work[3, lane], work[own, lane] = _water(
                work[chlorophyll, lane],
                work[suspended, lane],
                work[dissolved, lane],
                x[3, lane],
                constants,
                backscatter,
            )
            work[added, lane], work[scale, lane] = 0.0, 1.0
        for k in range(STATE, size):
            step, factor = offset[k - STATE, band], gain[k - STATE, band]
            for lane in range(lanes):
                work[added, lane] += x[k, lane] * step
                work[scale, lane] += x[k, lane] * factor
        for lane in range(lanes):
            water, other = work[own, lane], work[added, lane]
            residual = measured[band, lane] - other - work[scale, lane] * water
            per_error = 1 / np.sqrt(noise**2 + (relative * water) ** 2 + (0.01 * other) ** 2)
            finite = abs(residual) < np.inf
            work[weight, lane] = per_error if finite else 0.0
            rows[size, lane] = per_error * residual if finite else 0.0
        for k in range(STATE):
            for lane in range(lanes):
                rows[k, lane] = work[weight, lane] * work[scale, lane] * work[k, lane]
        for k in range(STATE, size):
            step, factor = offset[k - STATE, band], gain[k - STATE, band]
            for lane in range(lanes):
                rows[k, lane] = work[weight, lane] * (step + work[own, lane] * factor)
        for i in range(size + 1):
            for j in range(i + 1):
                for lane in range(lanes):
                    normal[i, j, lane] += rows[i, lane] * rows[j, lane]


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _solve(normal: np.ndarray) -> None:
    """Cholesky's factor in place, with its diagonal inverted; the last row becomes the solution."""
    size, lanes = len(normal) - 1, normal.shape[2]
    total = np.empty(lanes)
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            for lane in range(lanes):
                total[lane] = normal[i, j, lane]
            for k in range(j):
                for lane in range(lanes):
                    total[lane] -= normal[i, k, lane] * normal[j, k, lane]
            if j < i:
                for lane in range(lanes):
                    normal[i, j, lane] = total[lane] * normal[j, j, lane]
            else:
                for lane in range(lanes):
                    normal[i, i, lane] = 1 / np.sqrt(total[lane])
    for i in range(size - 1, -1, -1):
        for lane in range(lanes):
            total[lane] = normal[size, i, lane]
        for k in range(i + 1, size):
            for lane in range(lanes):
                total[lane] -= normal[k, i, lane] * normal[size, k, lane]
        for lane in range(lanes):
            normal[size, i, lane] = total[lane] * normal[i, i, lane]


@_inlined
def _variance(factor: np.ndarray, lane: int, k: int, column: np.ndarray) -> float:
    """Element (k, k) of the normal matrix's inverse."""
    variance = 0.0
    for i in range(k, len(column)):
        total = 1.0 if i == k else 0.0
        for j in range(k, i):
            total -= factor[i, j, lane] * column[j]
        column[i] = total * factor[i, i, lane]
        variance += column[i] ** 2
    return variance
