"""Draws varying.png: python docs/images/varying.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpufields as gf

grid = gf.Grid((600, 240))
x, y = np.meshgrid(*grid.axes, indexing="ij")
angle = np.arctan(1.3 * np.cos(x / 55))
model = gf.Varying(gf.Matern, nu=1.5, length=(28, 5), angle=angle)
field = gf.sample(model, grid, seed=2, tol=1e-3)

figure, panel = plt.subplots(figsize=(10, 4.1), layout="constrained")
panel.imshow(field.T, "viridis", origin="lower")
some = np.s_[20::40, 20::40]
strokes = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "pivot": "middle", "width": 0.003}
panel.quiver(x[some], y[some], np.cos(angle[some]), np.sin(angle[some]), color="white", scale=28, **strokes)
panel.set(xticks=[], yticks=[])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
