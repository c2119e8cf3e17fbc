"""Keeps the pickles of earlier releases (formats 1 to 3) readable.

Those pickles name private modules and hold objects' raw attributes. `install` makes each old name resolve,
and converts the old contents to a call of `restore` in `_stored.py`. A "kind" is a key of `KINDS` there: the
stored name of a class. The quoted paths below are what old pickles contain, so they must not follow moved
code.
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

#: The format whose arguments the functions below produce.
_TARGET_VERSION = 4


def _restore_sampler(kind: str, arguments: Arguments) -> object:
    return restore(kind, _TARGET_VERSION, arguments)


def _restore_posterior_format_3(
    sampler: Any, layout: Arguments, values: tuple[Any, ...], snap_distance: float
) -> object:
    """Build a `ConditionalSampler` from format 3, filling in the entries that later formats added.

    `layout["batches"]` describes each group of observations, and `values` has one array per group.
    """
    batches = [
        batch if "block" in batch else {"mean_offset": np.zeros(batch["is_measured"].shape)} | batch
        for batch in layout["batches"]
    ]
    # Release 0.1.0 kept, but ignored, values passed to `with_values` at unmeasured entries. Make them NaN.
    values = tuple(
        np.where(batch["is_measured"], x, np.nan) if isinstance(x, np.ndarray) else x
        for batch, x in zip(batches, values)
    )
    layout = {"has_own_noise": False} | layout | {"batches": batches}
    arguments = {"sampler": sampler, "layout": layout, "values": values, "snap_distance": snap_distance}
    return _restore_sampler("ConditionalSampler", arguments)


def _restore_posterior_formats_1_2(
    sampler: Any, points: np.ndarray, values: object, keywords: Arguments, snap_distance: float
) -> object:
    """Build a `ConditionalSampler` from formats 1 and 2, which stored the arguments of `condition`."""
    on_grid, at_points = read_drift(keywords.get("drift"), sampler.grid, len(points))
    batch = {
        "is_measured": np.ones(len(points), bool),
        "error_variance": np.zeros(len(points)) + keywords["error_variance"],
        "cells": sampler.grid.locator.read(points),
        "drift": at_points,
    }
    layout = {"batches": [batch], "drift_on_grid": on_grid, "unknown_mean": keywords["unknown_mean"]}
    return _restore_posterior_format_3(sampler, layout, (values,), snap_distance)


def _set_state(value: object, kind: str, state: Arguments) -> None:
    """The `__setstate__` for old pickles: update the stored attributes, and rebuild the object from them."""
    if kind == "Grid":
        state = {"periodic": (False,) * len(state["shape"])} | state
    elif kind == "Spectral" and "scale" not in state:  # `scale` was once stored as "variance"
        state = state | {"variance": None, "scale": state["variance"]}
    elif kind == "Fit":
        state = {"_own_log_likelihood": state.get("log_likelihood")} | state
    if type(value) is KINDS[kind].cls:  # a user's subclass keeps its attributes as they are
        state = vars(restore(kind, _TARGET_VERSION, {name.lstrip("_"): x for name, x in state.items()}))
    vars(value).update(state)


#: For each old module, the space-separated names of the classes that it held. Each is a key of `KINDS`.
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
#: Maps each path below `gpufields.` that an old pickle can name to the object that now replaces it.
OLD_PATHS: dict[str, object] = {
    **{f"{old}.{kind}": KINDS[kind].cls for old, kinds in _OLD_CLASSES.items() for kind in kinds.split()},
    "_conditioning.sampler._restore": _restore_posterior_formats_1_2,
    "_dask._Holder": SamplerHolder,
    "_dask._draw": functools.partial(DrawBatch(), parameters={}),
    "_errors.DonatedError": ValueError,
    "_models.base.Model": Model,
    "_sampler._restore": functools.partial(_restore_sampler, "Sampler"),
    "_sampler.sample": sample,
    "_samplers.conditional._restore": _restore_posterior_formats_1_2,
    "_samplers.conditional._restore_data": _restore_posterior_format_3,
    "_samplers.dask._Holder": SamplerHolder,
    "_samplers.dask._draw": functools.partial(DrawBatch(), parameters={}),
    "_samplers.dask._draw_window": DrawWindow(),
    "_samplers.family._restore": functools.partial(_restore_sampler, "Family"),
    "_samplers.sampler._restore": functools.partial(_restore_sampler, "Sampler"),
    "_samplers.sampler.sample": sample,
    "_samplers.unbounded._restore": functools.partial(_restore_sampler, "Unbounded"),
}


def _import_or_stub(name: str) -> ModuleType:
    """Import a module. If it or a parent no longer exists, register an empty module under that name."""
    if name not in sys.modules:
        _import_or_stub(name.rpartition(".")[0])
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:
                raise
            sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def install() -> None:
    """Make every path in `OLD_PATHS` importable, and give `_set_state` to the classes stored by attribute."""
    for path, value in OLD_PATHS.items():
        module, _, name = f"gpufields.{path}".rpartition(".")
        vars(_import_or_stub(module)).setdefault(name, value)
    for kind, (cls, _, _) in KINDS.items():
        if cls is SamplerHolder or hasattr(cls, "__dataclass_fields__"):
            cls.__setstate__ = functools.partialmethod(_set_state, kind)
