"""Each kind of model under each kind of plan. The fields of `PLANS` and `WORLDS` may never change.

Stored pickles name this module's functions, and the records name its cases: add to it, and change nothing.
"""

import functools

import numpy as np

import gpufields as gf

INF = np.inf
#: Written out, since a factorisation's last digits depend on the processor.
TURN = np.array(
    [
        [-0.10101525445522097, -0.7184091507219482, -0.6882472016116854],
        [-0.40406101782088427, -0.6025367070571181, 0.6882472016116852],
        [-0.9091372900969896, 0.3476173309944912, -0.2294157338705617],
    ]
)
MIXTURES = {
    "exponential": gf.Exponential,
    "gaussian": gf.Gaussian,
    "matern": functools.partial(gf.Matern, nu=1.3),
    "powered": functools.partial(gf.PoweredExponential, alpha=1.4),
    "cauchy": functools.partial(gf.Cauchy, alpha=1.5, beta=4.5),
}
COMPACT = {"spherical": gf.Spherical, "cubic": gf.Cubic, "wendland": gf.Wendland}
FRACTIONAL = {"fractional": functools.partial(gf.FractionalBrownian, hurst=0.6)}
KINDS = MIXTURES | COMPACT | FRACTIONAL | {"hole": gf.HoleEffect}
GRIDS = {1: gf.Grid(700, 0.5), 2: gf.Grid((60, 44), (1, 1.5)), 3: gf.Grid((14, 12, 10))}
#: Thin, and tilted against those grids.
THIN = {2: {"length": (40, 3), "angle": 0.4}, 3: {"length": (12, 8, 1.5), "rotation": gf.orientation(30, 8)}}
PAIR = [[1, 0.6], [0.6, 2]]


def of_kind(kind, length):
    return KINDS[kind](length=length)


def turned(kind, length, angle):
    return KINDS[kind](length=(length, length / 2), angle=angle) + gf.Nugget(variance=0.1)


def power(k, slope=2.0):
    return (0.1 + (k**2).sum(axis=-1)) ** -slope


def spectral(slope):
    return gf.Spectral(functools.partial(power, slope=slope), zero_mode=False) + gf.Nugget(variance=0.1)


def cross_power(k):
    """Complex: the second variable is partly a shift of the first."""
    phase = 0.7 * np.exp(1j * k[..., 0])
    one = np.ones_like(phase)
    return power(k)[..., None, None] * np.stack(
        [np.stack([one, phase], -1), np.stack([phase.conj(), one], -1)], -2
    )


def periodic(ndim, flags=True):
    return gf.Grid(GRIDS[ndim].shape, GRIDS[ndim].spacing, periodic=flags)


def along(axis, ndim, length):
    """The lengths of a term that varies along one axis alone."""
    return tuple(length if k == axis else INF for k in range(ndim))


def _plans():
    for ndim, grid in GRIDS.items():
        for kind, make in KINDS.items():
            # A compact term is split only if it reaches beyond the grid.
            length = (900, 200, 40)[ndim - 1] if kind in COMPACT else (60, 25, 6)[ndim - 1]
            if ndim < 3 or kind not in ("cubic", "wendland"):
                yield f"split, {kind}, {ndim}-D", (make(length=length), grid, "split")
            if ndim > 1:
                yield f"tilted, {kind}, {ndim}-D", (make(**THIN[ndim]), grid, "tilted")
        for kind, make in (MIXTURES | COMPACT).items():
            yield f"periodic, {kind}, {ndim}-D", (make(length=4), periodic(ndim), "standard")
        yield f"periodic, long, {ndim}-D", (gf.Exponential(length=500), periodic(ndim), "auto")
        yield f"spectral, {ndim}-D", (spectral(2.0), periodic(ndim), "auto")
        yield (
            f"spectral and matern, {ndim}-D",
            (spectral(1.5) + gf.Matern(nu=1, length=2), periodic(ndim), "auto"),
        )
        yield f"cross-spectral, {ndim}-D", (gf.Spectral(cross_power), periodic(ndim), "auto")
        structures = [(PAIR, gf.Exponential(length=9)), ([[1, 1], [1, 1]], gf.Spherical(length=5))]
        yield f"coregional, {ndim}-D", (gf.Coregional(structures, names=["u", "v"]), grid, "auto")
        yield f"nugget, {ndim}-D", (gf.Nugget(variance=2), grid, "auto")
        yield f"product, {ndim}-D", (gf.Gaussian(length=6) * gf.Spherical(length=5), grid, "auto")
    for ndim in 2, 3:
        grid, channel = GRIDS[ndim], periodic(ndim, (True, *[False] * (ndim - 1)))
        for kind in "matern", "cauchy":
            yield f"channel, {kind}, {ndim}-D", (KINDS[kind](length=12), channel, "split")
        for kind, make in KINDS.items():
            zonal = make(length=along(1, ndim, 7)) + gf.Exponential(length=2)
            yield f"zonal, {kind}, {ndim}-D", (zonal, grid, "composite")
        across = gf.Matern(nu=1.5, length=(INF, *[6] * (ndim - 1)))
        yield f"separable, {ndim}-D", (gf.Exponential(length=along(0, ndim, 20)) * across, grid, "composite")
    yield (
        "separable, long",
        (
            gf.Matern(nu=2.5, length=(900, INF)) * gf.Gaussian(length=(INF, 3)),
            gf.Grid((1500, 6)),
            "composite",
        ),
    )
    yield "tilted, oblique zonal", (gf.Gaussian(length=(INF, 5), angle=0.5), GRIDS[2], "tilted")
    yield "fractional noise", (gf.FractionalGaussianNoise(hurst=0.8), gf.Grid(50), "auto")


def _families():
    for ndim, grid in GRIDS.items():
        for kind in MIXTURES | COMPACT | FRACTIONAL:
            bounds = {"length": (1, 8 if kind in COMPACT else 60)}
            yield f"{kind}, {ndim}-D", (functools.partial(of_kind, kind), grid, bounds)
        yield f"free nu, {ndim}-D", (gf.Matern, grid, {"nu": (0.4, 4), "length": (2, 90), "variance": (1, 2)})
        yield f"free hurst, {ndim}-D", (gf.FractionalBrownian, grid, {"hurst": (0.2, 0.9)})
        yield f"nugget, {ndim}-D", (gf.Nugget, grid, {"variance": (0.5, 3)})
        yield f"spectral, {ndim}-D", (spectral, periodic(ndim), {"slope": (1, 3)})
        for kind in "matern", "gaussian", "spherical":
            yield (
                f"periodic {kind}, {ndim}-D",
                (functools.partial(of_kind, kind), periodic(ndim), {"length": (1, 9)}),
            )
    for kind in "matern", "gaussian", "powered", "spherical", "fractional":
        bounds = {"length": (2, 12), "angle": (0, 2)}
        yield f"turned {kind}", (functools.partial(turned, kind), gf.Grid((24, 20)), bounds)


def _worlds():
    for ndim, grid in GRIDS.items():
        for kind, make in MIXTURES.items():
            yield f"{kind}, {ndim}-D", (make(length=(300, 40, 3)[ndim - 1]), grid.spacing)
        for kind, make in COMPACT.items():
            yield (
                f"{kind}, {ndim}-D",
                (make(length=(30, 6, 2)[ndim - 1]) + gf.Nugget(variance=0.1), grid.spacing),
            )
        yield f"nugget, {ndim}-D", (gf.Nugget(variance=2), grid.spacing)
    yield "turned", (gf.Exponential(length=(60, 40), angle=0.3), (1, 1))
    yield "sheared, 2-D", (gf.Matern(nu=2, length=(90, 3), angle=0.5), (1, 1))
    yield "sheared, 3-D", (gf.Gaussian(length=(500, 300, 3), rotation=gf.orientation(30, 5)), (25, 25, 1))


#: Model, grid and method. The record holds the rest of what pins each.
PLANS = dict(_plans())
#: The arguments of `Family`, and of `Unbounded`.
FAMILIES = {f"family, {name}": case for name, case in _families()}
WORLDS = {f"unbounded, {name}": case for name, case in _worlds()}
