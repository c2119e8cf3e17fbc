"""Draws spectra.png: python docs/images/spectra.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpufields as gf

globe = gf.Globe(np.arange(-180, 180.1, 0.5), np.linspace(-90, 90, 361))
power = np.r_[0, 0, (1 + np.arange(2, 181.0)) ** -2.5]
figure = plt.figure(figsize=(12, 2.7), layout="constrained")
columns = figure.add_gridspec(1, 3, width_ratios=(3, 3, 2))
for column, lmax in enumerate((12, 180)):
    field = gf.sample(gf.AngularSpectrum(power[: lmax + 1]), globe, seed=2)
    axes = figure.add_subplot(columns[column], projection="mollweide")
    axes.pcolormesh(*map(np.radians, globe.axes), field.T, cmap="RdBu_r", vmin=-1.2, vmax=1.2)
    axes.set(xticks=[], yticks=[], title=f"Seed 2, degrees up to {lmax}")

degrees, measured, _ = gf.stats.power_spectrum(field, globe)
axes = figure.add_subplot(columns[2])
axes.loglog(degrees[2:181], measured[2:181], ".", label="power_spectrum")
axes.loglog(degrees[2:181], power[2:], "k", linewidth=1, label="model")
axes.set(xlabel="degree $l$", ylabel="$C_l$")
axes.legend(frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80, bbox_inches="tight")
