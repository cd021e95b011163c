"""Resampled bands and the means of plots

All 672 spectra of the 1 nm library are seen through EnMAP's bands, resampled, and compared with their direct
integration over the agencies' responses. For plots, 12 scenes of 16 uniform fields get noise and a
calibration error of 2.5 %, and are corrected with the true aerosol and vapour; the figures are over 148
window bands. Under 6S's atmosphere the two models' gases differ, which no mean over pixels removes.
"""

import numpy as np

from testbed import Figure, real_data
from testbed.scores.study_area import plot_errors, resampling_errors


def measure():
    for sensor in ("S2A", "L8"):
        worst = np.sort(np.nanmax(np.abs(resampling_errors(real_data(), sensor)[1]), axis=0))
        yield Figure(f"{sensor}: error of the worst band, median of the spectra", np.median(worst), "real")
        yield Figure(f"{sensor}: the same for the second worst spectrum", worst[-2], "real", at_most=0.002)
        yield Figure(f"{sensor}: the same for the worst spectrum", worst[-1], "real", at_most=0.002)
    for evidence, air in (("simulation", "our atmosphere"), ("model", "6S's atmosphere")):
        stated, naive = map(np.abs, plot_errors(real_data(), 12, under_6s=evidence == "model"))
        shares = [100 * np.mean(inside) for inside in (stated < 1, stated < 2, naive < 2)]
        yield Figure(f"Means under {air} within one sigma", shares[0], evidence, "%", at_least=60)
        yield Figure(f"Means under {air} within two sigma", shares[1], evidence, "%", at_least=93)
        yield Figure("The same if all errors were taken to average out", shares[2], evidence, "%")
