"""The pickle format: every object is stored as a call `gpufields.restore(kind, version, arguments)`.

`kind` is a fixed name for the class, and `arguments` is a dictionary from which the object is rebuilt. A
pickle thus names no private module, and survives refactoring. Users keep pickles, so kinds and argument names
must not change. If one has to, raise `VERSION` and convert the older arguments in `_migrations.py`.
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
from ._samplers.mean import picklable
from ._samplers.placed import Arguments, arguments_of, restored
from ._samplers.posterior import Estimate, Prediction
from ._samplers.sampler import Sampler
from ._samplers.unbounded import Unbounded
from ._version import __version__

#: The format that this release writes. Formats 1 to 3 did not call `restore`.
VERSION = 4


class Kind(NamedTuple):
    """How to store and rebuild the objects of one class."""

    cls: Any
    #: Returns the dictionary to store for an object.
    arguments: Callable[[Any], Arguments]
    #: Rebuilds the object from that dictionary, passed as keywords.
    build: Callable[..., Any]


def _dataclass_kind(cls: Any, *optional: str) -> Kind:
    """A dataclass is stored as its fields, plus any `optional` attributes that are set.

    The stored keys have no leading underscores.
    """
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


def _named_tuple_kind(cls: Any) -> Kind:
    return Kind(cls, cls._asdict, cls)


def _error_kind(cls: type[Exception]) -> Kind:
    """An exception is stored as its `args` and attributes."""

    def build(args: tuple[object, ...], attributes: Arguments) -> Exception:
        error = cls(*args)
        vars(error).update(attributes)
        return error

    return Kind(cls, lambda error: {"args": error.args, "attributes": vars(error)}, build)


def _sampler_kind(cls: type[Sampler | Family | Unbounded]) -> Kind:
    """A sampler is stored as its constructor's arguments, and is set up again from them after loading."""

    def arguments(sampler: Sampler | Family | Unbounded) -> Arguments:
        given = arguments_of(sampler)
        return given | {"mean": picklable(given["mean"])}

    return Kind(cls, arguments, lambda **given: restored(cls, given))


def _build_points(coordinates: Any, radius: float | None) -> Points:
    if radius is None:
        return Points(coordinates)
    return Points.on_sphere(coordinates[:, 0], coordinates[:, 1], radius)


def _globe_arguments(globe: Globe) -> Arguments:
    return {"longitudes": globe.axes[0], "latitudes": globe.axes[1], "radius": globe.radius}


#: Every class that can be stored, by its name in pickles.
KINDS: dict[str, Kind] = {
    **{cls.__name__: _dataclass_kind(cls) for cls in (*BUILT_IN, Coregional, Custom, Spectral)},
    "AngularSpectrum": _dataclass_kind(AngularSpectrum),
    "Varying": Kind(
        Varying,
        lambda x: {"function": x.function, "parameters": x.parameters, "factor": x.factor},
        varying_from,
    ),
    "Sum": _dataclass_kind(Sum),
    "Product": _dataclass_kind(Product),
    "LogCovariance": _dataclass_kind(LogCovariance),
    "LogSpectrum": _dataclass_kind(LogSpectrum),
    "Grid": _dataclass_kind(Grid, "_is_centred"),
    "Points": Kind(Points, lambda x: {"coordinates": x.coordinates, "radius": x.radius}, _build_points),
    "Globe": Kind(Globe, _globe_arguments, Globe),
    "Sampler": _sampler_kind(Sampler),
    "Family": _sampler_kind(Family),
    "FamilySampler": Kind(FamilySampler, arguments_of, FamilySampler),
    "Unbounded": _sampler_kind(Unbounded),
    "ConditionalSampler": Kind(ConditionalSampler, arguments_of, posterior_from),
    "Density": Kind(Density, density_arguments, Density),
    "SamplerHolder": Kind(SamplerHolder, lambda holder: {"pickled": holder.to_bytes()}, SamplerHolder),
    "DrawBatch": _dataclass_kind(DrawBatch),
    "DrawWindow": _dataclass_kind(DrawWindow),
    "Report": _dataclass_kind(Report),
    "Fit": _dataclass_kind(Fit, "log_likelihood"),
    "NormalScores": _dataclass_kind(NormalScores),
    "Setup": _dataclass_kind(nag.Setup),
    "CacheInfo": _named_tuple_kind(CacheInfo),
    "CrossValidation": _named_tuple_kind(CrossValidation),
    "EmpiricalVariogram": _named_tuple_kind(stats.EmpiricalVariogram),
    "Estimate": _named_tuple_kind(Estimate),
    "LogLikelihood": _named_tuple_kind(LogLikelihood),
    "PowerLaw": _named_tuple_kind(stats.PowerLaw),
    "PowerSpectrum": _named_tuple_kind(stats.PowerSpectrum),
    "Prediction": _named_tuple_kind(Prediction),
    "BackendUnavailableError": _error_kind(_errors.BackendUnavailableError),
    "ConvergenceError": _error_kind(_errors.ConvergenceError),
    "EmbeddingError": _error_kind(_errors.EmbeddingError),
    "LackingError": _error_kind(_errors.LackingError),
    "NagError": _error_kind(nag.NagError),
    "NoSuchColumns": _error_kind(NoSuchColumns),
    "OutOfReachError": _error_kind(_errors.OutOfReachError),
    "SizeLimitError": _error_kind(_errors.SizeLimitError),
}


def restore(kind: str, version: int, arguments: dict[str, Any], subclass: type | None = None) -> Any:
    """Rebuild a pickled object. `pickle.load` calls this function; programs need not call it themselves.

    Parameters
    ----------
    kind : str
        What to build, such as `"Grid"`.
    version : int
        The format in which the object was stored.
    arguments : dict
        Built-in types, NumPy arrays, other stored objects and the user's functions.
    subclass : type, optional
        The user's subclass, if the object was an instance of one.

    Returns
    -------
    object
        The rebuilt object.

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
    """An object's `__reduce__` result: the call of `restore`, and any attributes of a user's subclass."""
    cls, arguments, _ = KINDS[kind]
    stored = kind, VERSION, arguments(value)
    if type(value) is cls:
        return restore, stored
    # An attribute belongs to the subclass if neither the base class nor a rebuilt instance of it has it.
    base_attributes = {*dir(cls), *vars(restore(*stored))}
    return (
        restore,
        (*stored, type(value)),
        {name: x for name, x in vars(value).items() if name not in base_attributes},
    )


def install_reducers() -> None:
    """Make `pickle` and `copy` use this format for every kind."""
    for kind, (cls, _, _) in KINDS.items():
        if dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
            # copyreg skips subclasses, which may have extra fields and so need Python's default pickling.
            copyreg.pickle(cls, functools.partial(_reduce, kind=kind))
        else:
            cls.__reduce__ = functools.partialmethod(_reduce, kind)


def publish(module: ModuleType) -> None:
    """Set `__module__` of each public class and function to the public module that exports it.

    Pickles refer to a class by `__module__`, and can hold a class itself, as in `Family(gf.Matern, ...)`.
    """
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            publish(value)
        elif callable(value):
            value.__module__ = module.__name__
