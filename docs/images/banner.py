"""Draws the picture at the top of the README: python docs/images/banner.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import gpufields as gf

grid = gf.Grid.over([(0, 1), (0, 1)], 512)
panels = {
    "Exponential": (gf.Exponential(length=0.1), "viridis"),
    "Matérn 2.5, rotated": (gf.Matern(nu=2.5, length=(0.25, 0.06), angle=0.6), "RdBu"),
    "Fractional Brownian": (gf.FractionalBrownian(hurst=0.75), "terrain"),
    "Facies from Matérn 1.5": (gf.Matern(nu=1.5, length=(0.2, 0.04), angle=-0.2), "copper"),
}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.25), layout="constrained")
for seed, (ax, (title, (model, colours))) in enumerate(zip(axes, panels.items())):
    field = gf.sample(model, grid, seed)
    if "Facies" in title:
        field = gf.transforms.facies(field, [0.3, 0.4, 0.3])
    gf.plot.show(field, grid, ax=ax, colorbar=False, cmap=colours).set_title(title)
    ax.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
