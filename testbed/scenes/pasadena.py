"""The Pasadena targets as an ENVI cube, with their field spectra and MODTRAN's inversion."""

import numpy as np

TARGETS = ("beckman_lawn", "green_astroturf", "dark_lot")
WINDOWS = ((400, 890), (1000, 1080), (1200, 1300), (1500, 1750), (2080, 2350))
FEATURES = {760: (750, 775), 940: (900, 980), 1130: (1100, 1170)}


def bands(data):
    return np.loadtxt(data / "pasadena_avirisng" / "wavelengths.txt")[:, 1:].T * 1000


def within(wavelength, ranges=WINDOWS):
    return np.any([(wavelength >= low) & (wavelength <= high) for low, high in ranges], axis=0)


def gaussian_bands(wavelength, fwhm, grid):
    weights = np.exp(-4 * np.log(2) * ((grid - wavelength[:, None]) / fwhm[:, None]) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def radiance(data):
    """(target, band) in µW cm-2 sr-1 nm-1."""
    return np.array(
        [np.loadtxt(data / "pasadena_avirisng" / f"{name}_radiance.txt")[:, 1] for name in TARGETS]
    )


def field(data):
    """The field reflectance and its standard deviation, each (target, band)."""
    tables = np.array([np.loadtxt(data / "pasadena_avirisng" / f"{name}_field.txt") for name in TARGETS])
    weights = gaussian_bands(*bands(data), tables[0, :, 0])
    return tables[..., 1] @ weights.T, tables[..., 2] @ weights.T


def modtran(data, vapour):
    """MODTRAN's path radiance, gain and spherical albedo (band) at an aerosol thickness of 0.06."""
    thin, thick = (
        np.loadtxt(
            data / "pasadena_avirisng" / "modtran" / f"AOT550-{aot:.4f}_H2OSTR-{vapour:.4f}.chn",
            skiprows=5,
            usecols=range(24),
        )
        for aot in (0.01, 0.1)
    )
    c = (thin + (thick - thin) * 5 / 9).T
    return 1e6 * c[4], 1e6 * c[18] / c[8] * (c[21] + c[22]), c[23]


def by_modtran(data, vapour=1.5):
    """The targets' reflectance (target, band) by MODTRAN's tables."""
    path, gain, albedo = modtran(data, vapour)
    with np.errstate(all="ignore"):
        return (radiance(data) - path) / (gain + albedo * (radiance(data) - path))


def write_cube(data, folder, spectra=None, shift=0.0):
    """The targets, or other radiance `spectra`, side by side, labelled `shift` nm too long."""
    wavelength, fwhm = bands(data)
    spectra = radiance(data) if spectra is None else spectra
    count = len(spectra)
    listed = [", ".join(f"{value:.3f}" for value in values) for values in (wavelength + shift, fwhm)]
    obs = [1950, 0, 0, 163.7, 52.0, 52.0, 0, 0, np.cos(np.radians(52)), 18.7, 0.9906]
    files = {
        "rdn": (spectra, f"wavelength = {{{listed[0]}}}\nfwhm = {{{listed[1]}}}\n"),
        "obs": (np.tile(obs, (count, 1)), ""),
        "loc": (np.tile([-118.1275, 34.1392, 350], (count, 1)), ""),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for kind, (values, more) in files.items():
        stem = folder / f"ang20171108t184227_{kind}"
        values.astype("<f8").tofile(stem.with_suffix(".img"))
        stem.with_suffix(".hdr").write_text(
            f"ENVI\nsamples = {count}\nlines = 1\nbands = {values.shape[1]}\nheader offset = 0\n"
            f"data type = 5\ninterleave = bip\nbyte order = 0\n{more}"
        )
    return folder / "ang20171108t184227_rdn.hdr"
