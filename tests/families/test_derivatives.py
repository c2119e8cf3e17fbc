"""First and second derivatives in a model's length, for every model and plan, against finite differences."""

import functools

import jax
import pytest

import gpufields as gf

KINDS = {
    "gaussian": gf.Gaussian,
    "exponential": gf.Exponential,
    "matern": functools.partial(gf.Matern, nu=20),
    "powered": functools.partial(gf.PoweredExponential, alpha=1.9),
    "cauchy": functools.partial(gf.Cauchy, alpha=2, beta=3),
    "spherical": gf.Spherical,
    "cubic": gf.Cubic,
    "wendland": functools.partial(gf.Wendland, smoothness=3),
    "fractional": functools.partial(gf.FractionalBrownian, hurst=0.9),
}
OPEN, PERIODIC, LENGTH = gf.Grid((32, 32)), gf.Grid((32, 32), periodic=True), 5.031
#: The grid, and the model's angle. A long line and a rotation both need a transform for the amplitudes.
PLANS = {
    "aligned": (OPEN, 0),
    "rotated": (OPEN, 0.3),
    "periodic": (PERIODIC, 0),
    "periodic, rotated": (PERIODIC, 0.3),
    "long line": (gf.Grid(33_000), None),
}
CASES = [
    (kind, plan)
    for kind in KINDS
    for plan in PLANS
    if "periodic" not in plan or kind not in ("powered", "cauchy", "fractional")
]


def model_for(kind, plan):
    angle = PLANS[plan][1]
    return lambda a: KINDS[kind](length=a) if angle is None else KINDS[kind](length=(a, a / 2), angle=angle)


def one_value(function, grid, **options):
    family = gf.Family(function, grid, {"a": (2, 9)}, **options)
    return lambda a: family.sample(2, a=a).reshape(-1)[-100]


def differences(value, is_smooth=True):
    """Smooth fields have round-off of 1e-7, so they need a long step. A compact model has kinks nearby."""
    step = 0.02 if is_smooth else 1e-4
    a, b, c, d, e = (float(value(LENGTH + k * step)) for k in range(-2, 3))
    slope, curvature = (a - e + 8 * (d - b)) / (12 * step), (16 * (b + d) - 30 * c - a - e) / (12 * step**2)
    return pytest.approx(slope, rel=1e-5, abs=5e-5), pytest.approx(curvature, rel=1e-5, abs=1e-3)


def by_autograd(value, dtype):
    import torch

    a = torch.tensor(LENGTH, dtype=getattr(torch, dtype), requires_grad=True)
    (slope,) = torch.autograd.grad(value(a), a, create_graph=True)
    return slope.item(), torch.autograd.grad(slope, a)[0].item()


@pytest.mark.torch
@pytest.mark.parametrize(("kind", "plan"), CASES)
def test_in_pytorch(kind, plan):
    value = functools.partial(one_value, model_for(kind, plan), PLANS[plan][0])
    expected = differences(value(), is_smooth=kind not in ("spherical", "cubic", "wendland"))
    for dtype in "float64", "float32":
        assert by_autograd(value(backend="torch", dtype=dtype), dtype) == expected


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [True, False])
def test_in_jax(x64):
    value = functools.partial(one_value, model_for("gaussian", "rotated"), OPEN)
    with jax.enable_x64(x64):
        slope = jax.grad(value(backend="jax"))
        found = jax.jit(lambda a: jax.jvp(slope, (a,), (1.0,)))(LENGTH)
    assert tuple(map(float, found)) == differences(value())


@pytest.mark.torch
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_spectrum_that_underflows_and_a_pinned_plan(dtype):
    import torch

    def spectrum(a):
        return gf.Spectral(lambda k: a**2 * torch.exp(-2 * a**2 * (torch.as_tensor(k) ** 2).sum(-1)))

    def of_spectrum(a, **options):
        return gf.sample(spectrum(a), PERIODIC, 1, **options)[3, 4]

    def of_pinned_plan(a, **options):
        model = model_for("gaussian", "rotated")(a)
        return gf.sample(model, OPEN, 1, method="standard", torus=(80, 80), **options)[3, 4]

    def of_family(a, **options):
        return one_value(spectrum, PERIODIC, **options)(a)

    for value in of_spectrum, of_pinned_plan, of_family:
        assert by_autograd(functools.partial(value, backend="torch", dtype=dtype), dtype) == differences(
            value
        )
