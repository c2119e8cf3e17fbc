"""Draws windows.png: python docs/images/windows.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import gpufields as gf

ORIGIN = 10**9
#: Corners relative to the origin, and shapes.
WINDOWS = [
    ((0, 0), (360, 250)),
    ((360, 0), (240, 140)),
    ((360, 140), (240, 260)),
    ((0, 250), (150, 150)),
    ((150, 250), (210, 150)),
]

world = gf.Unbounded(gf.Matern(nu=1, length=(120, 60), angle=0.5), spacing=(1, 1))
figure, (apart, together) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for (x, y), (width, height) in WINDOWS:
    window = world.window(seed=1, corner=(ORIGIN + x, ORIGIN + y), shape=(width, height))
    for axes, spread in (apart, 0.12), (together, 0):
        left, bottom = x + spread * (x + width / 2 - 300), y + spread * (y + height / 2 - 200)
        axes.imshow(
            window.T,
            origin="lower",
            extent=(left, left + width, bottom, bottom + height),
            vmin=-2.5,
            vmax=2.5,
        )
for axes, title in (apart, "Five windows, each drawn by itself"), (together, "The same, laid together"):
    axes.set(xlim=(-30, 630), ylim=(-25, 425), title=title)
    axes.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80, bbox_inches="tight")
