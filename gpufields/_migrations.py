"""Opens pickles of formats 1 to 3, which name private modules and hold the attributes of objects.

The paths in this module are the ones that earlier releases wrote. They never change when code moves.
"""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from ._data.observations.drift import read_drift
from ._models.base import Model
from ._samplers.dask import DrawBatch, DrawWindow, SamplerHolder
from ._samplers.placed import Arguments
from ._samplers.sampler import sample
from ._stored import KINDS, restore

#: The migrations produce the arguments of this format.
_TARGET_VERSION = 4


def _sampler(kind: str, arguments: Arguments) -> object:
    return restore(kind, _TARGET_VERSION, arguments)


def _posterior(sampler: Any, layout: Arguments, values: tuple[Any, ...], snap_distance: float) -> object:
    """Format 3, whose points may lack an offset of the mean."""
    batches = [
        batch if "block" in batch else {"mean_offset": np.zeros(batch["is_measured"].shape)} | batch
        for batch in layout["batches"]
    ]
    # Release 0.1.0 stored the numbers that `with_values` had been given in gaps, and ignored them.
    values = tuple(
        np.where(batch["is_measured"], x, np.nan) if isinstance(x, np.ndarray) else x
        for batch, x in zip(batches, values)
    )
    layout = {"has_own_noise": False} | layout | {"batches": batches}
    arguments = {"sampler": sampler, "layout": layout, "values": values, "snap_distance": snap_distance}
    return _sampler("ConditionalSampler", arguments)


def _posterior_at_points(
    sampler: Any, points: np.ndarray, values: object, keywords: Arguments, snap_distance: float
) -> object:
    """Formats 1 and 2, which hold the arguments of one call of `condition`."""
    on_grid, at_points = read_drift(keywords.get("drift"), sampler.grid, len(points))
    batch = {
        "is_measured": np.ones(len(points), bool),
        "error_variance": np.zeros(len(points)) + keywords["error_variance"],
        "cells": sampler.grid.locator.read(points),
        "drift": at_points,
    }
    layout = {"batches": [batch], "drift_on_grid": on_grid, "unknown_mean": keywords["unknown_mean"]}
    return _posterior(sampler, layout, (values,), snap_distance)


def _set_state(value: object, kind: str, state: Arguments) -> None:
    """The `__setstate__` of the classes whose attributes were stored."""
    if kind == "Grid":
        state = {"periodic": (False,) * len(state["shape"])} | state
    elif kind == "Spectral" and "scale" not in state:  # the factor was called "variance"
        state = state | {"variance": None, "scale": state["variance"]}
    elif kind == "Fit":
        state = {"_own_log_likelihood": state.get("log_likelihood")} | state
    if type(value) is KINDS[kind].cls:  # a user's subclass keeps its attributes as they are
        state = vars(restore(kind, _TARGET_VERSION, {name.lstrip("_"): x for name, x in state.items()}))
    vars(value).update(state)


#: By old module: the kinds whose classes it held, under the same names.
_OLD_CLASSES = {
    "_cache": "CacheInfo",
    "_conditioning.scores": "NormalScores",
    "_embedding.report": "Report",
    "_errors": "BackendUnavailableError ConvergenceError EmbeddingError LackingError OutOfReachError "
    "SizeLimitError",
    "_geometry.globe": "Globe",
    "_geometry.grid": "Grid",
    "_geometry.points": "Points",
    "_grid": "Grid",
    "_inference.fitting.result": "CrossValidation Fit",
    "_inference.likelihood": "LogLikelihood",
    "_inference.lognormal": "LogCovariance LogSpectrum",
    "_input.layout": "NoSuchColumns",
    "_models.base": "Product Sum",
    "_models.cauchy": "Cauchy",
    "_models.classical": "Cubic HoleEffect Nugget Spherical Wendland",
    "_models.compact": "Cubic Spherical Wendland",
    "_models.coregional": "Coregional",
    "_models.custom": "Custom",
    "_models.fractional": "FractionalBrownian FractionalGaussianNoise",
    "_models.hole": "HoleEffect",
    "_models.matern": "Matern",
    "_models.mixtures": "Cauchy Exponential Gaussian PoweredExponential",
    "_models.nugget": "Nugget",
    "_models.powered": "Exponential Gaussian PoweredExponential",
    "_models.spectral": "Spectral",
    "_planner.caching": "CacheInfo",
    "_sampler": "Sampler",
    "_samplers.conditional": "ConditionalSampler Estimate Prediction",
    "_samplers.family": "Family",
    "_samplers.sampler": "Sampler",
    "_samplers.unbounded": "Unbounded",
    "stats": "EmpiricalVariogram PowerSpectrum",
}
#: Every old path, and what now stands for it.
OLD_PATHS: dict[str, object] = {
    **{f"{old}.{kind}": KINDS[kind].cls for old, kinds in _OLD_CLASSES.items() for kind in kinds.split()},
    "_conditioning.sampler._restore": _posterior_at_points,
    "_dask._Holder": SamplerHolder,
    "_dask._draw": functools.partial(DrawBatch(), parameters={}),
    "_errors.DonatedError": ValueError,
    "_models.base.Model": Model,
    "_sampler._restore": functools.partial(_sampler, "Sampler"),
    "_sampler.sample": sample,
    "_samplers.conditional._restore": _posterior_at_points,
    "_samplers.conditional._restore_data": _posterior,
    "_samplers.dask._Holder": SamplerHolder,
    "_samplers.dask._draw": functools.partial(DrawBatch(), parameters={}),
    "_samplers.dask._draw_window": DrawWindow(),
    "_samplers.family._restore": functools.partial(_sampler, "Family"),
    "_samplers.sampler._restore": functools.partial(_sampler, "Sampler"),
    "_samplers.sampler.sample": sample,
    "_samplers.unbounded._restore": functools.partial(_sampler, "Unbounded"),
}


def _module(name: str) -> ModuleType:
    """The module of that name, or an empty stand-in where there is none, with stand-ins for its parents."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:
                raise
            sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def install() -> None:
    """Let `pickle` find each old path, whether or not its module still exists, and read old attributes."""
    for path, value in OLD_PATHS.items():
        module, _, name = f"gpufields.{path}".rpartition(".")
        vars(_module(module)).setdefault(name, value)
    for kind, (cls, _, _) in KINDS.items():
        if cls is SamplerHolder or hasattr(cls, "__dataclass_fields__"):
            cls.__setstate__ = functools.partialmethod(_set_state, kind)
