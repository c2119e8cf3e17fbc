"""Stores one pickle of each kind of object, and one file of each kind, for later releases to open.

With the release first on the path, and from tests/:  python -m releases.stored FOLDER
With --small it stores only `small_objects`, which is enough for a new format of pickles.
Beside each pickle goes its `description`, which holds only built-in types.
"""

import dataclasses
import functools
import pickle
import sys
from pathlib import Path

import numpy as np
from releases import cases, record

import gpufields as gf

_GRID = gf.Grid((12, 10))
_LOCATIONS, _VALUES = np.array([[1.2, 2], [7, 3.5], [-3, 9]]), np.array([1, -0.5, 2])
_ON_GRID = np.array([[1, 2], [7, 3], [11, 9]])
_STATIONS = np.array([[4.9, 52.4], [-74.0, 40.7], [151.2, -33.9]])
_MODEL = gf.Exponential(length=(5, 3), angle=0.4) + gf.Nugget(variance=0.1)
_ON_EARTH = gf.Matern(nu=1.5, length=3000)
_METALS = gf.Coregional(
    [(cases.PAIR, gf.Spherical(length=6)), (np.diag([0.1, 0.2]), gf.Nugget())], names=["zinc", "lead"]
)


def _wavy(shape):
    """Fixed values of order 1, which owe nothing to any generator."""
    return np.sin(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)


def _with_gaps(shape):
    return np.where(_wavy(shape) > 0.8, np.nan, np.cos(np.indices(shape).sum(axis=0) / 3))


POINTS = gf.Points(6 + 6 * _wavy((30, 2)))
ON_SPHERE = gf.Points.on_sphere(*(_wavy((2, 20)) * [[180], [90]]), radius=6000)
GLOBE = gf.Globe(np.arange(0, 360, 30.0), np.linspace(90, -90, 7))
_REGION = gf.Globe(np.arange(-20, 21, 5.0), [62, 55, 51, 40], radius=3390)


def _priors():
    pins = record.recorded("f0314d8", "pins")
    options = {"tol": 1e-8, "dtype": "float32", "workers": 1, "max_memory": "1G"}
    return {
        "automatic plan": gf.Sampler(_MODEL, _GRID, mean=_wavy(_GRID.shape)),
        "variogram only": gf.Sampler(_MODEL, _GRID, method="intrinsic", stationary=False),
        "points": gf.Sampler(_MODEL, POINTS, mean=_wavy(30)),
        "points, split": gf.Sampler(_MODEL, POINTS, method="split", **options),
        "points, two variables": gf.Sampler(_METALS, POINTS, mean=[6, 5]),
        "points on a sphere": gf.Sampler(_ON_EARTH, ON_SPHERE),
        "globe": gf.Sampler(_ON_EARTH, GLOBE, mean=288),
        "globe, regional": gf.Sampler(_ON_EARTH + gf.Nugget(variance=0.2), _REGION, **options),
        "spectrum with a variance": gf.Sampler(3 * gf.Spectral(cases.power), cases.periodic(1)),
        "family with a mean": gf.Family(
            functools.partial(cases.turned, "matern"), _GRID, {"length": (2, 12), "angle": (0, 2)}, mean=4
        ),
        "unbounded with a mean": record.frozen("unbounded, exponential, 1-D", pins, mean=-2),
    }


def _posteriors():
    prior, metals = gf.Sampler(_MODEL, _GRID, mean=0.5), gf.Sampler(_METALS, _GRID, mean=[0.5, -0.5])
    at_points, on_globe = gf.Sampler(_MODEL, POINTS), gf.Sampler(_ON_EARTH, GLOBE)
    image, coarse = _with_gaps(_GRID.shape), _with_gaps((4, 5))
    two_columns = [[1, np.nan], [0.2, -1], [np.nan, 2]]
    large = gf.Sampler(gf.Exponential(length=6), gf.Grid((112, 104)))
    iterative = large.condition_on_raster(np.where(_wavy(large.shape) > 0.995, np.nan, _wavy(large.shape)))
    assert "conjugate" in str(iterative.report)
    return {
        "off the grid, on a lattice": large.condition(10 * _LOCATIONS + 0.3, _VALUES),
        "off the grid, compact": gf.Sampler(gf.Spherical(length=25), gf.Grid((60, 50))).condition(
            4 * _LOCATIONS + 0.3, _VALUES, error_variance=[0, 0.1, 0]
        ),
        "other values": prior.condition(_LOCATIONS, _VALUES).with_values(-_VALUES),
        "two calls": prior.condition(_LOCATIONS, _VALUES).condition(_ON_GRID, _VALUES, error_variance=0.2),
        "raster with gaps": prior.condition_on_raster(image),
        "raster with errors and a drift": prior.condition_on_raster(
            image, error_variance=np.linspace(0.1, 0.3, 10), unknown_mean=True, drift=_GRID.points()
        ),
        "block means": prior.condition_on_raster(coarse, block=(3, 2)),
        "block means and points": prior.condition_on_raster(coarse, block=(3, 2)).condition(
            _LOCATIONS, _VALUES
        ),
        "iterative": iterative,
        "two variables": metals.condition(_LOCATIONS, two_columns, error_variance=[0, 0.1]),
        "two variables, raster and points": metals.condition_on_raster(
            _with_gaps((2, 4, 5)), block=(3, 2)
        ).condition(_ON_GRID, two_columns, unknown_mean=True),
        "at points": at_points.condition(_LOCATIONS, _VALUES, unknown_mean=True),
        "at points, snapped": at_points.condition(_LOCATIONS, _VALUES, snap=True),
        "at points, raster": at_points.condition_on_raster(_with_gaps((30,))),
        "on a sphere": gf.Sampler(_ON_EARTH, ON_SPHERE).condition(_STATIONS, _VALUES),
        "on a globe": on_globe.condition(gf.Points.on_sphere(*_STATIONS.T), _VALUES),
        "on a globe, raster": on_globe.condition_on_raster(_with_gaps(GLOBE.shape), error_variance=0.1),
        "in JAX": prior.to(backend="jax", dtype="float32").condition(_LOCATIONS, _VALUES),
        "in torch": prior.to(backend="torch").condition_on_raster(image),
        # The next three rest on defaults. A stored posterior keeps its answer if a default changes.
        "far from the default mean": gf.Sampler(_MODEL, _GRID).condition(_ON_GRID, [288, 290, 289]),
        "fractional, default mean": gf.Sampler(gf.FractionalBrownian(hurst=0.7), _GRID).condition(
            _ON_GRID, [500, 503, 498]
        ),
        "array mean, data beyond the grid": gf.Sampler(_MODEL, _GRID, mean=_wavy(_GRID.shape)).condition(
            _LOCATIONS, _VALUES
        ),
    }


def _results():
    """What the functions return, and the errors that cross between processes."""
    where, image = POINTS.coordinates, _with_gaps(_GRID.shape) + 0.2 * _wavy(_GRID.shape)
    values = np.sin(where / 3).sum(axis=1) + 0.3 * _wavy(30)
    simple, posterior = gf.Exponential() + gf.Nugget(), gf.Sampler(_MODEL, _GRID).condition(_ON_GRID, _VALUES)
    fit = gf.fit(simple, POINTS, values)
    return {
        "fit": fit,
        "fit with a drift": gf.fit(simple, where, values, drift=where, error_variance=0.01, method="ml"),
        "fit on a grid": gf.fit(gf.Spherical(length=(1, 1)) + gf.Nugget(), _GRID, image, method="variogram"),
        "fit on a sphere": gf.fit(simple, ON_SPHERE, np.sin(ON_SPHERE.coordinates[:, 1] / 40)),
        "cross-validation": fit.cross_validate(),
        "log-likelihood": gf.log_likelihood(_MODEL, where, values),
        "prediction": posterior.predict(_LOCATIONS),
        "estimated variance": posterior.estimate_variance(seed=0, count=4),
        "empirical variogram": gf.stats.empirical_variogram(where, values, bins=4),
        "power spectrum": gf.stats.power_spectrum(_wavy(_GRID.shape), _GRID),
        "power law": gf.stats.stein_estimates(_wavy(_GRID.shape), _GRID),
        "normal scores": gf.transforms.normal_scores([9, 1, 4, 4], weights=[1, 2, 1, 1], tails=(0, 20)),
        "report": posterior.report,
        "cache information": gf.cache_info(),
        "NAG set-up": gf.nag.g05zqf((2, 2), 0, 1, 0, 1, (8, 8), 1.0, lambda x, y: 0.5 ** (x + y), even=1),
        "NAG error": gf.nag.NagError(2, "xmin must be below xmax"),
        "embedding error": gf.EmbeddingError("no exact plan was found"),
        "unavailable back end": gf.BackendUnavailableError("install CuPy"),
        "points alone": POINTS,
        "points on a sphere alone": ON_SPHERE,
        "globe alone": _REGION,
        "Dask array": gf.Sampler(_MODEL, _GRID, method="cholesky").to_dask(seed=3, count=4, batch_size=2),
    }


def objects():
    pins = record.recorded("f0314d8", "pins")
    earlier_kinds = record.samplers_to_store() | record.newer_samplers_to_store(pins)
    return earlier_kinds | record.posteriors_to_store() | _priors() | _posteriors() | _results()


@functools.cache
def small_objects():
    """At least one of every kind that the stored format has, each of a few kilobytes at most."""
    from gpufields._stored import KINDS  # the releases before format 4 lack it

    prior, torus = gf.Sampler(_MODEL, _GRID, method="cholesky", mean=0.5), gf.Grid((6, 4), periodic=True)
    world = record.frozen("unbounded, exponential, 1-D", record.recorded("f0314d8", "pins"))
    models = {kind: make(length=(4, 2), angle=0.3) for kind, make in cases.KINDS.items()} | {
        "fractional noise": gf.FractionalGaussianNoise(hurst=0.8),
        "product": gf.Gaussian(length=(6, 3, 2), rotation=cases.TURN) * gf.Spherical(length=5),
        "coregional": _METALS,
        "spectral": gf.Spectral(cases.power, variance=2),
        "angular spectrum": gf.AngularSpectrum([1.0, 0.5]),
        "varying": 2 * gf.Varying(gf.Matern, nu=1.5, length=(np.linspace(1, 2, 10), 3)),
        "lognormal covariance": gf.transforms.lognormal_model(_MODEL, _GRID, mean=3),
        "lognormal spectrum": gf.transforms.lognormal_model(_MODEL, torus, mean=3),
    }
    others = {
        "grid of centres": gf.Grid.over([(3, 7), (0, 1)], (4, 2), centres=True, periodic=(True, False)),
        "sampler": prior,
        "sampler of a lognormal spectrum": gf.Sampler(models["lognormal spectrum"], torus),
        "family": (family := gf.Family(gf.Matern, _GRID, {"nu": (1, 2), "length": (2, 3)})),
        "sampler of a family": family.at(nu=1.5, length=2.5),
        "unbounded": world,
        "Dask window": world.to_dask(3, shape=12, corner=-5, chunks=6),
        "posterior": prior.condition_on_raster(_with_gaps((4, 5)), block=(3, 2)).condition(
            _LOCATIONS, _VALUES, error_variance=0.1, unknown_mean=True
        ),
        "linear posterior": prior.condition_on_linear(
            np.eye(3, _GRID.size, 1), [1, 0, 2], error_variance=0.1
        ),
        "density": prior.density(0.1),
    }
    errors = "ConvergenceError", "LackingError", "NoSuchColumns", "OutOfReachError", "SizeLimitError"
    return models | others | _results() | {name: KINDS[name].cls("the message") for name in errors}


def has_promised_fields(value):
    """Whether a seed must give the same fields for ever, provided that a `Sampler`'s plan was pinned."""
    return type(value) in (gf.Sampler, gf.Unbounded)


def description(value):
    """What a user can learn from an object, through its public members, as dictionaries and lists."""
    if isinstance(value, gf.Custom):
        return {"covariance": _listed(value.covariance(_LOCATIONS))}
    if isinstance(value, gf.Spectral):
        return {"variance": value.variance, "scale": value.scale, "zero_mode": value.zero_mode}
    if isinstance(value, gf.Model):
        return {"model": repr(value)}
    if isinstance(value, gf.Unbounded):
        return {"window": record.excerpt(value), "dtype": str(value.dtype), "backend": value.backend}
    if isinstance(value, gf.Sampler | gf.ConditionalSampler | gf.Family):
        return _distribution(value)
    if hasattr(value, "log_prob"):
        return {"log_prob": float(value.log_prob(_wavy(_GRID.shape)))}
    if isinstance(value, gf.Grid | gf.Points | gf.Globe):
        return {"points": record.spread(value.points()), "radius": getattr(value, "radius", None)}
    if isinstance(value, gf.transforms.NormalScores):
        return {"inverse": _listed(value.inverse(np.append(value.scores, [-2, 0.1, 2])))}
    if isinstance(value, Exception):
        return {"message": str(value), "ifail": getattr(value, "ifail", None)}
    if hasattr(value, "cross_validate"):
        return _fit(value)
    if hasattr(value, "compute"):
        return {"fields": record.spread(value.compute(scheduler="synchronous"))}
    members = value._asdict() if isinstance(value, tuple) else dataclasses.asdict(value)
    return {name: _listed(member) for name, member in members.items()}


def _listed(array):
    return np.asarray(array).tolist()


def _distribution(sampler):
    """The mean, and the covariance matrix times a fixed field. Neither depends on the plan or the noise."""
    bounds = sampler.bounds if isinstance(sampler, gf.Family) else {}
    parameters = {name: 0.7 * low + 0.3 * high for name, (low, high) in bounds.items()}
    probe = _wavy(sampler.shape)
    # Weights that sum to 0 see only the variogram, which is all that an intrinsic embedding promises.
    probe = (probe - probe.mean()) / np.sqrt(probe.size)
    product = gf.to_numpy(sampler.covary(probe, **parameters))
    found = {
        "shape": list(sampler.shape),
        "dtype": str(sampler.dtype),
        "backend": sampler.backend,
        "domain": description(sampler.grid),
        "mean": record.spread(sampler.mean),
        "covariance": record.spread(product if sampler.report.stationary else product - product.mean()),
        "bounds": {name: list(pair) for name, pair in bounds.items()},
    }
    if isinstance(sampler, gf.ConditionalSampler):
        found["snap_distance"] = sampler.snap_distance
        if probe.size < 5000:  # the exact variance of more would take seconds
            found["variance"] = record.spread(sampler.variance)
    return found


def _fit(fit):
    members = ("mean", "coefficients", "log_likelihood", "exact", "remarks")
    lengths = np.size(fit.model.terms[0].length)
    return {name: _listed(getattr(fit, name)) for name in members} | {
        "variogram": _listed(fit.model.variogram(np.outer([0.5, 3, 2000], np.ones(lengths)))),
        "standard_errors": dict(fit.standard_errors),
        "cross_validate": description(fit.cross_validate()),
        "prints its data": f"to {np.isfinite(fit.cross_validate().errors).sum()} data" in repr(fit),
    }


@functools.cache
def file_contents():
    """By file name: the fields, and the other arguments of `io.write`."""
    on_map = gf.Sampler(gf.Spherical(length=90), record.MAP_GRID, method="standard", torus=10)
    metals, world = gf.Sampler(_METALS, _GRID), gf.Unbounded(gf.Nugget(), (2, 2))
    kinds = {
        "grid": ((2, 5, 4), on_map, {"name": "zinc"}, "csv npy png nc"),
        "posterior": ((5, 4), on_map.condition([(178470, 329700)], [1]), {"crs": "EPSG:28992"}, "tif nc"),
        "volume": ((4, 3, 2), gf.Grid((4, 3, 2), (1, 2, 3)), {}, "vti nc"),
        "variables": ((2, 12, 10), metals, {}, "tif nc"),
        "window": ((5, 4), world, {"corner": (100, -7)}, "tif nc"),
        "points": ((2, 30), gf.Sampler(_MODEL, POINTS), {}, "csv nc zarr"),
        "sphere": ((20,), gf.Sampler(_ON_EARTH, ON_SPHERE), {}, "csv nc"),
        "globe": (GLOBE.shape, gf.Sampler(_ON_EARTH, GLOBE), {}, "tif nc"),
    }
    return {
        f"{kind}.{suffix}": (_wavy(shape), {"grid": grid} | options)
        for kind, (shape, grid, options, suffixes) in kinds.items()
        for suffix in suffixes.split()
    }


def write_file(path):
    fields, arguments = file_contents()[path.name]
    gf.io.write(path, fields, **arguments)


def _earlier_descriptions(releases):
    """Of the posteriors and families that the first two releases stored with only their fields."""
    found = {}
    for release in "0.1.0", "f0314d8":
        for name, (pickled, *_) in pickle.loads(
            (releases / release / "samplers.pickle").read_bytes()
        ).items():
            if not has_promised_fields(sampler := pickle.loads(pickled)):
                found[f"{name}, from {release}"] = (pickled, description(sampler))
    return found


def main(folder, is_small):
    folder.mkdir(exist_ok=True)
    values = small_objects() if is_small else objects()
    entries = {name: (pickle.dumps(value), description(value)) for name, value in values.items()}
    if is_small:
        (folder / "objects.pickle").write_bytes(pickle.dumps(entries))
        return
    (folder / "objects.pickle").write_bytes(pickle.dumps(entries | _earlier_descriptions(folder.parent)))
    record.write_maps(folder)
    for name in file_contents():
        write_file(folder / name)


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--small" in sys.argv)
