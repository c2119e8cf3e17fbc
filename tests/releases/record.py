"""Records the fields and models that a release promises to keep. `stored.py` adds its pickles and files.

With that release first on the path, and from tests/:  python -m releases.record FOLDER
A folder is written once, and never changed. Releases that shared a version are named for their commits.
"""

import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from releases import cases

import gpufields as gf
from gpufields._models.powered import PoweredProfile

SEED = 1
_ROUGH = {
    1: gf.Matern(nu=0.7, length=9),
    2: gf.Matern(nu=0.7, length=(9, 5), angle=0.5),
    3: gf.Exponential(length=(2, 1.5, 1), rotation=cases.TURN),
}
_SMALL = {1: gf.Grid(40), 2: gf.Grid((12, 10)), 3: gf.Grid((6, 5, 4))}
_LARGE = {1: gf.Grid(9000), 2: gf.Grid((200, 150)), 3: gf.Grid((40, 36, 30))}
_TORI = {
    "standard": (256, 128, 48),
    "cutoff": (128, (90, 80), 48),
    "intrinsic": (96, (60, 50), 36),
    "approximate": (80, 24, 12),
    "cholesky": (None, None, None),
}
_MOTION = gf.FractionalBrownian(hurst=0.7)
_POWERED = PoweredProfile(exponent=0.7)

#: Model, grid and the arguments that pin the plan.
PINNED = {
    f"{method} {ndim}-D": (_ROUGH[ndim], _SMALL[ndim], {"method": method, "torus": torus})
    for method, tori in _TORI.items()
    for ndim, torus in enumerate(tori, 1)
} | {
    "motion": (_MOTION, _SMALL[1], {"method": "intrinsic", "torus": 80}),
    "intrinsic, radius": (_MOTION, _SMALL[2], {"method": "intrinsic", "torus": 48, "radius": 2}),
    "zero padding": (_ROUGH[2], _SMALL[2], {"method": "approximate", "torus": 32, "padding": "zeros"}),
    "split 1-D": (gf.Exponential(length=2000), _LARGE[1], {"method": "split", "torus": 9216}),
    "split 2-D": (_ROUGH[2], _LARGE[2], {"method": "split", "torus": (250, 192)}),
    "split 3-D": (gf.Exponential(length=(30, 20, 9)), _LARGE[3], {"method": "split", "torus": (80, 72, 54)}),
    "split, fractional": (_MOTION, _LARGE[2], {"method": "split", "torus": (256, 200)}),
    "split, sum": (
        gf.Cauchy(alpha=1, beta=2, length=90) + gf.Spherical(length=20) + gf.Nugget(variance=0.1),
        _LARGE[2],
        {"method": "split", "torus": (256, 200)},
    ),
    "split, shortened": (gf.Spherical(length=4000), gf.Grid((70, 60)), {"method": "split", "torus": 200}),
    "split, hole": (gf.HoleEffect(length=30), _LARGE[2], {"method": "split", "torus": (200, 150)}),
}


def pinned(name, **arguments):
    model, grid, options = PINNED[name]
    return gf.Sampler(model, grid, **options, **arguments)


def pin_of(name):
    """What the manual tells users to pass back from a report."""
    model, grid, method = cases.PLANS[name]
    report = gf.Sampler(model, grid, method=method).report
    return {"method": report.method, "torus": report.torus}


def frozen(name, pins, **arguments):
    """The sampler, family or unbounded field of that name."""
    if name in cases.FAMILIES:
        return gf.Family(*cases.FAMILIES[name], **arguments)
    if name in cases.WORLDS:
        return gf.Unbounded(*cases.WORLDS[name], **arguments)
    if name in cases.PLANS:
        return gf.Sampler(*cases.PLANS[name][:2], **pins[name], **arguments)
    return pinned(name, **arguments)


def excerpt(sampler):
    """Some 50 values from all over a field."""
    if isinstance(sampler, gf.Unbounded):
        field = sampler.window(SEED, [10**9, -7, 3][: sampler.ndim], (500, 30, 9)[sampler.ndim - 1], index=2)
    else:
        field = sampler.sample(SEED)
    return spread(field)


def spread(field):
    values = gf.to_numpy(field).ravel()
    return [float(f"{x:.10g}") for x in values[:: values.size // 50 | 1]]


def samplers_to_store():
    import array_api_strict

    prior = pinned("standard 2-D", mean=np.linspace(0, 1, 10))
    points, values = [[1, 2], [7, 3], [11, 9]], [1.0, -0.5, 2.0]
    plain = {name: pinned(name) for name in PINNED if "2-D" in name or name == "motion"}
    return plain | {
        "trend": pinned("cutoff 2-D", mean=np.arange(10.0), dtype="float32", workers=1, max_memory=10**9),
        "jax": pinned("standard 2-D", backend="jax", device=0),
        "namespace": pinned("standard 2-D", backend=array_api_strict),
        "custom": gf.Sampler(gf.Custom(_ROUGH[2].covariance), _SMALL[2], method="standard", torus=128),
        "conditional": prior.condition(points, values),
        "conditional, errors": prior.condition(
            points, values, error_variance=[0, 0.1, 0.2], unknown_mean=True
        ),
        "conditional, snapped": prior.condition(np.subtract(points, 0.3), values, snap=True),
        "conditional, fractional": pinned("motion").condition([[5], [30]], [1.0, 2.0]),
    }


def newer_samplers_to_store(pins):
    names = [
        "tilted, spherical, 2-D",
        "separable, 2-D",
        "periodic, matern, 2-D",
        "spectral, 2-D",
        "cross-spectral, 1-D",
        "coregional, 1-D",
        "family, free nu, 2-D",
        "family, spectral, 1-D",
        "unbounded, matern, 1-D",
    ]
    limits = {"dtype": "float32", "workers": 1, "max_memory": "1G"}
    return {name: frozen(name, pins) for name in names} | {
        "family in JAX": frozen("family, exponential, 1-D", pins, backend="jax", device=0, **limits),
        "unbounded, with limits": frozen("unbounded, gaussian, 2-D", pins, tol=1e-8, **limits),
        "means of variables": frozen("coregional, 2-D", pins, mean=[1, 20]),
        "torch": pinned("standard 2-D", backend="torch", device="cpu", mean=np.arange(10.0)),
    }


def posteriors_to_store():
    """Off the grid no plan can be pinned, so only their law must stay."""
    prior, points, values = (
        pinned("standard 2-D", mean=1),
        np.array([[1.2, 2], [7, 3.5], [-3, 9]]),
        [1, -0.5, 2],
    )
    drift = prior.grid.points()[..., :1], points[:, :1]
    ring = gf.Sampler(gf.Exponential(length=3), gf.Grid(20, periodic=True))
    return {
        "off the grid": prior.condition(points, values, error_variance=0.1),
        "drift": prior.condition(points, values, drift=drift, unknown_mean=True),
        "periodic": ring.condition([1, 38], [1.0, 2.0]),
    }


def moments(posterior):
    return spread(posterior.mean) + spread(posterior.variance)


def newer_values_to_store():
    return [
        gf.Grid((3, 4), (0.5, 2), (-1, 7), periodic=(True, False)),
        gf.Exponential(length=(np.inf, 3), angle=0.2),
        gf.Gaussian(length=(3, 2, 1), rotation=gf.orientation(30, 10, 5)),
        (gf.Gaussian(length=(np.inf, 3)) + gf.Nugget()) * gf.Wendland(smoothness=2, length=(4, np.inf)),
        gf.Coregional([(cases.PAIR, gf.Cubic(length=4)), (np.eye(2), gf.Nugget())], names=["u", "v"]),
        gf.Spectral(cases.cross_power, zero_mode=False, scale=2, names=["u", "v"]),
    ]


def printable_models():
    """Those that `--model` reads as they print."""
    values = values_to_store() + newer_values_to_store()
    return [value for value in values if not isinstance(value, gf.Grid | gf.Spectral)]


def values_to_store():
    shared = {"length": (3, 2), "angle": 0.3}
    return [
        gf.Grid((3, 4), (0.5, 2), (-1, 7)),
        gf.Exponential(variance=2, **shared),
        gf.Gaussian(length=(3, 2, 1), rotation=cases.TURN),
        gf.PoweredExponential(alpha=1.5, **shared),
        gf.Matern(nu=1.2, **shared) + gf.Nugget(variance=0.1),
        gf.Cauchy(alpha=1, beta=2, **shared),
        gf.Spherical(**shared),
        gf.Cubic(**shared),
        gf.Wendland(smoothness=2, **shared),
        gf.HoleEffect(**shared),
        gf.FractionalBrownian(hurst=0.3, scale=2, **shared),
        gf.FractionalGaussianNoise(hurst=0.8),
    ]


def labels():
    """The names and attributes that NetCDF and Zarr output get."""
    sampler = pinned("standard 3-D")
    labelled = gf.to_xarray(sampler.sample(SEED, 2), sampler, seed=SEED)
    attributes = {name: value for name, value in labelled.attrs.items() if name != "source"}
    return {"name": labelled.name, "dims": list(labelled.dims), "attributes": attributes}


MAP_GRID = gf.Grid((5, 4), 40, (178460, 329620))


def write_maps(folder):
    """A small batch in each format that has a place and labels."""
    model = gf.Spherical(length=90) + gf.Nugget(variance=0.1)
    sampler = gf.Sampler(model, MAP_GRID, method="standard", torus=10, mean=6)
    for suffix in "tif", "vti", "nc", "zarr":
        path = folder / f"map.{suffix}"
        gf.io.write(path, sampler.sample(SEED, 2), sampler, crs="EPSG:28992", seed=SEED, name="zinc")


def recorded(release, name):
    return json.loads((Path(__file__).parent / release / f"{name}.json").read_bytes())


def recorded_fields():
    return recorded("0.1.0", "fields") | recorded("f0314d8", "fields")


def with_recorded_round_off():
    """A context in which the powered exponential has the recorded rule, if its own differs only by round-off.

    Its widest Gaussians depend on the processor, and with them its unbounded fields.
    """
    rates, weights = map(np.array, recorded("f0314d8", "rule").values())
    own_rule = PoweredProfile.rule

    def rule(profile, periodic_axes=0):
        own = own_rule(profile, periodic_axes)
        if profile != _POWERED or periodic_axes:
            return own
        np.testing.assert_allclose(own.rates[own.weights > 3e-6], rates[weights > 3e-6], rtol=0.01)
        return own._replace(rates=rates, weights=weights)

    return mock.patch.object(PoweredProfile, "rule", rule)


def allowed_error(sampler, expected):
    """Round-off follows the size of the values, and a fractional field has no unit variance."""
    return 1e-6 * (1 if sampler.report.stationary else max(map(abs, expected)))


def _write(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(folder):
    folder.mkdir(exist_ok=True)
    _write(folder / "labels.json", labels())
    pins = {name: pin_of(name) for name in cases.PLANS}
    _write(folder / "pins.json", pins)
    names = [*cases.PLANS, *cases.WORLDS]
    _write(folder / "fields.json", {name: excerpt(frozen(name, pins)) for name in names})
    _write(folder / "rule.json", {name: x.tolist() for name, x in _POWERED.rule()._asdict().items()})
    _write(folder / "models.json", {str(k): repr(model) for k, model in enumerate(printable_models())})
    (folder / "values.pickle").write_bytes(pickle.dumps(values_to_store() + newer_values_to_store()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
