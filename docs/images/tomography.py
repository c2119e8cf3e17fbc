"""Draws tomography.png: python docs/images/tomography.py"""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from matplotlib.collections import LineCollection

import gpufields as gf

grid = gf.Grid((150, 200))
prior = gf.Sampler(gf.Matern(nu=1, length=(50, 18), angle=0.3, variance=0.01), grid, mean=1.0)
truth = prior.sample(seed=3)

depths = np.linspace(25, 175, 16)
ends = np.array([[(0, a), (149, b)] for a, b in itertools.product(depths, depths)])
steps = (np.arange(600)[:, None] + 0.5) / 600
cells = np.rint(ends[:, :1] + steps * (ends[:, 1:] - ends[:, :1])).astype(int) @ [200, 1]
lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 600
ray = np.arange(len(ends)).repeat(600)
matrix = scipy.sparse.csr_array((lengths[ray], (ray, cells.ravel())), (len(ends), grid.size))
times = matrix @ truth.ravel() + np.random.default_rng(0).normal(0, 0.1, len(ends))
posterior = prior.condition_on_linear(matrix, times, error_variance=0.01)

figure, axes = plt.subplots(1, 4, figsize=(11.5, 4.6), layout="constrained")
fields = {"The true slowness, and 256 rays": truth, "The conditional mean": posterior.mean}
for panel, (name, field) in zip(axes, (fields | {"A field": posterior.sample(seed=0)}).items()):
    image = panel.imshow(field.T, vmin=truth.min(), vmax=truth.max())
    panel.set(title=name, xticks=[], yticks=[])
axes[0].add_collection(LineCollection(ends, colors="white", linewidths=0.3, alpha=0.45))
figure.colorbar(image, ax=axes[:3], location="bottom", shrink=0.31)
figure.colorbar(axes[3].imshow(np.sqrt(posterior.variance).T, "magma", vmin=0), location="bottom")
axes[3].set(title="The standard deviation", xticks=[], yticks=[])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
