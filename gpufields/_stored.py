"""The stored format: an object pickles as `gpufields.restore(kind, version, arguments)`.

Users keep pickles, so the names of the kinds and of their arguments are fixed, wherever the classes live.
To change one, raise `VERSION` and convert the older arguments in `_migrations.py`.
"""

from __future__ import annotations

import copyreg
import dataclasses
import functools
import inspect
import pickle
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from . import _errors, nag, stats
from ._data.conditioning.normal_scores import NormalScores
from ._data.inference.fitting.result import CrossValidation, Fit
from ._data.inference.likelihood import LogLikelihood
from ._data.inference.lognormal import LogCovariance, LogSpectrum
from ._domains.globe import Globe
from ._domains.grid import Grid
from ._domains.points import Points
from ._embedding.report import Report
from ._io.reading.layout import NoSuchColumns
from ._models.angular import AngularSpectrum
from ._models.base import Product, Sum
from ._models.catalogue import BUILT_IN
from ._models.coregional import Coregional
from ._models.custom import Custom
from ._models.spectral import Spectral
from ._models.varying import Varying, varying_from
from ._planner.caching import CacheInfo
from ._samplers.conditional import ConditionalSampler, posterior_from
from ._samplers.dask import DrawBatch, DrawWindow, SamplerHolder
from ._samplers.density import Density, density_arguments
from ._samplers.family import Family, FamilySampler
from ._samplers.kriged_maps import Estimate, Prediction
from ._samplers.mean import picklable
from ._samplers.placed import Arguments, arguments_of, restored
from ._samplers.sampler import Sampler
from ._samplers.unbounded import Unbounded
from ._version import __version__

#: The format that this release writes. Formats 1 to 3 did not call `restore`.
VERSION = 4


class Kind(NamedTuple):
    """How the objects of one class are taken apart into plain arguments, and built from them."""

    cls: Any
    arguments: Callable[[Any], Arguments]
    build: Callable[..., Any]


def _dataclass(cls: Any, *optional: str) -> Kind:
    """Store the fields, and the `optional` attributes where they are set, without leading underscores."""
    fields = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
    others = {name.lstrip("_"): name for name in optional}

    def arguments(value: object) -> Arguments:
        return {key: vars(value)[name] for key, name in (fields | others).items() if name in vars(value)}

    def build(**given: Any) -> object:
        attributes = {name: given.pop(key) for key, name in others.items() if key in given}
        value = cls(**{fields[key]: given[key] for key in given})
        vars(value).update(attributes)
        return value

    return Kind(cls, arguments, build)


def _named_tuple(cls: Any) -> Kind:
    return Kind(cls, cls._asdict, cls)


def _error(cls: type[Exception]) -> Kind:
    def build(args: tuple[object, ...], attributes: Arguments) -> Exception:
        error = cls(*args)
        vars(error).update(attributes)
        return error

    return Kind(cls, lambda error: {"args": error.args, "attributes": vars(error)}, build)


def _sampler(cls: type[Sampler | Family | Unbounded]) -> Kind:
    def arguments(sampler: Sampler | Family | Unbounded) -> Arguments:
        given = arguments_of(sampler)
        return given | {"mean": picklable(given["mean"])}

    return Kind(cls, arguments, lambda **given: restored(cls, given))


def _points(coordinates: Any, radius: float | None) -> Points:
    if radius is None:
        return Points(coordinates)
    return Points.on_sphere(coordinates[:, 0], coordinates[:, 1], radius)


def _globe_arguments(globe: Globe) -> Arguments:
    return {"longitudes": globe.axes[0], "latitudes": globe.axes[1], "radius": globe.radius}


KINDS: dict[str, Kind] = {
    **{cls.__name__: _dataclass(cls) for cls in (*BUILT_IN, Coregional, Custom, Spectral)},
    "AngularSpectrum": _dataclass(AngularSpectrum),
    "Varying": Kind(
        Varying,
        lambda x: {"function": x.function, "parameters": x.parameters, "factor": x.factor},
        varying_from,
    ),
    "Sum": _dataclass(Sum),
    "Product": _dataclass(Product),
    "LogCovariance": _dataclass(LogCovariance),
    "LogSpectrum": _dataclass(LogSpectrum),
    "Grid": _dataclass(Grid, "_is_centred"),
    "Points": Kind(Points, lambda x: {"coordinates": x.coordinates, "radius": x.radius}, _points),
    "Globe": Kind(Globe, _globe_arguments, Globe),
    "Sampler": _sampler(Sampler),
    "Family": _sampler(Family),
    "FamilySampler": Kind(FamilySampler, arguments_of, FamilySampler),
    "Unbounded": _sampler(Unbounded),
    "ConditionalSampler": Kind(ConditionalSampler, arguments_of, posterior_from),
    "Density": Kind(Density, density_arguments, Density),
    "SamplerHolder": Kind(SamplerHolder, lambda holder: {"pickled": holder.to_bytes()}, SamplerHolder),
    "DrawBatch": _dataclass(DrawBatch),
    "DrawWindow": _dataclass(DrawWindow),
    "Report": _dataclass(Report),
    "Fit": _dataclass(Fit, "log_likelihood"),
    "NormalScores": _dataclass(NormalScores),
    "Setup": _dataclass(nag.Setup),
    "CacheInfo": _named_tuple(CacheInfo),
    "CrossValidation": _named_tuple(CrossValidation),
    "EmpiricalVariogram": _named_tuple(stats.EmpiricalVariogram),
    "Estimate": _named_tuple(Estimate),
    "LogLikelihood": _named_tuple(LogLikelihood),
    "PowerLaw": _named_tuple(stats.PowerLaw),
    "PowerSpectrum": _named_tuple(stats.PowerSpectrum),
    "Prediction": _named_tuple(Prediction),
    "BackendUnavailableError": _error(_errors.BackendUnavailableError),
    "ConvergenceError": _error(_errors.ConvergenceError),
    "EmbeddingError": _error(_errors.EmbeddingError),
    "LackingError": _error(_errors.LackingError),
    "NagError": _error(nag.NagError),
    "NoSuchColumns": _error(NoSuchColumns),
    "OutOfReachError": _error(_errors.OutOfReachError),
    "SizeLimitError": _error(_errors.SizeLimitError),
}


def restore(kind: str, version: int, arguments: dict[str, Any], subclass: type | None = None) -> Any:
    """Build a stored object. Every pickle calls this function, so a program has no need to.

    Parameters
    ----------
    kind : str
        What to build, such as `"Grid"`.
    version : int
        The format in which the object was stored.
    arguments : dict
        Built-in types, NumPy arrays, other stored objects and the user's functions.
    subclass : type, optional
        The user's own class, if the object had one.

    Returns
    -------
    The object

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.restore("Nugget", 4, {"variance": 2.0})
    Nugget(variance=2.0)
    """
    if version != VERSION or kind not in KINDS:
        raise pickle.UnpicklingError(
            f"this {kind} was stored in format {version} by a later release than gpufields {__version__}, "
            "which cannot read it: upgrade gpufields"
        )
    value = KINDS[kind].build(**arguments)
    if subclass is not None:
        value.__class__ = subclass
    return value


def _reduce(value: object, kind: str) -> tuple[Any, ...]:
    cls, arguments, _ = KINDS[kind]
    stored = kind, VERSION, arguments(value)
    if type(value) is cls:
        return restore, stored
    # The subclass added the attributes that neither our class nor a new object of it has.
    ours = {*dir(cls), *vars(restore(*stored))}
    return restore, (*stored, type(value)), {name: x for name, x in vars(value).items() if name not in ours}


def install_reducers() -> None:
    """Make `pickle` and `copy` use this format for every kind."""
    for kind, (cls, _, _) in KINDS.items():
        if dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
            # This leaves out subclasses, which may have more fields: Python stores those by their fields.
            copyreg.pickle(cls, functools.partial(_reduce, kind=kind))
        else:
            cls.__reduce__ = functools.partialmethod(_reduce, kind)


def publish(module: ModuleType) -> None:
    """Give the public classes and functions their public module, by which a pickle refers to them.

    A pickle can hold the class itself, as that of `Family(gf.Matern, ...)` does.
    """
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            publish(value)
        elif callable(value):
            value.__module__ = module.__name__
