"""Draws rasters.png: python docs/images/rasters.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpufields as gf

grid = gf.Grid((256, 192))
prior = gf.Sampler(gf.Matern(nu=0.8, length=(45, 25), angle=0.4), grid)
truth = prior.sample(seed=4)
cloudy = np.where(gf.sample(gf.Matern(nu=1, length=16), grid, seed=1) > 0.45, np.nan, truth)
coarse = truth.reshape(16, 16, 12, 16).mean(axis=(1, 3))
rows = {
    "An image with clouds": (cloudy, prior.condition_on_raster(cloudy)),
    "Means of 16 × 16 cells": (coarse, prior.condition_on_raster(coarse, block=16)),
}

figure, axes = plt.subplots(2, 3, figsize=(10.5, 5.6), layout="constrained")
colours = plt.get_cmap("viridis").with_extremes(bad="white")
for panels, (title, (data, posterior)) in zip(axes, rows.items()):
    images = {title: data, "The conditional mean": posterior.mean, "A field": posterior.sample(seed=0)}
    for panel, (name, image) in zip(panels, images.items()):
        panel.imshow(
            image.T, colours, vmin=truth.min(), vmax=truth.max(), origin="lower", interpolation="nearest"
        )
        panel.set(title=name, xticks=[], yticks=[])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
