"""Writes synthetic_soil.csv: python docs/data/synthetic_soil.py

The table is made up. Its zinc values are a lognormal field that gpufields draws at random locations.
"""

from pathlib import Path

import numpy as np

import gpufields as gf

locations = np.random.default_rng(0).uniform((0, 0), (3000, 2000), (150, 2)).round() + (500_000, 5_700_000)
model = gf.Spherical(length=900, variance=0.5) + gf.Nugget(variance=0.05)
zinc = np.exp(gf.sample(model, gf.Points(locations), seed=0, mean=5.8))
table = np.column_stack([locations, zinc])
np.savetxt(Path(__file__).with_suffix(".csv"), table, "%.0f", ",", header="x,y,zinc", comments="")
