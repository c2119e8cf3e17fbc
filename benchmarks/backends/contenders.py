"""How each library draws a case."""

import contextlib
import functools
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

import gpufields as gf

from ..cases import Case
from ..timing import wait


@dataclass
class Contender:
    #: Draws that many fields and waits for them.
    draw: Callable[[int], object]
    #: A bound on the covariance error; computed after all timing.
    error: Callable[[], float]
    #: Whether each call of `draw` repeats the set-up, which is then subtracted.
    repeats_set_up: bool = False
    most_fields: int = 10**9


def torus_error(case: Case, torus: tuple[int, ...]) -> float:
    """The largest covariance error along the grid's edge, of a clipped embedding on that torus."""
    if math.prod(torus) > 2**28:
        return math.nan
    power = np.maximum(gf.eigenvalues(case.model, case.grid, torus), 0)
    edge = scipy.fft.ifft(power.mean(axis=tuple(range(1, len(torus))))).real[: case.shape[0]]
    lags = np.outer(case.grid.axes[0], np.eye(len(torus))[0])
    return float(abs(edge - case.model.covariance(lags)).max())


def ours(backend: str, **options: object) -> Callable[[Case, str], Contender]:
    def set_up(case: Case, dtype: str) -> Contender:
        sampler = gf.Sampler(case.model, case.grid, backend=backend, dtype=dtype, **options)
        return Contender(
            lambda count: wait(sampler.sample(0, count)), lambda: sampler.report.covariance_error
        )

    return set_up


def _first_row(case: Case, torus: tuple[int, ...], xp: object) -> object:
    axes = [xp.minimum(xp.arange(m), m - xp.arange(m)) / (case.shape[0] * case.length) for m in torus]
    z = xp.sqrt(2 * case.nu * sum(x**2 for x in xp.meshgrid(*axes, indexing="ij", sparse=True)))
    return xp.exp(-z) * (1 if case.nu == 0.5 else 1 + z + z**2 / 3)


def _textbook(case: Case, dtype: str, xp: object, fftn: Callable) -> tuple[object, tuple, tuple[slice, ...]]:
    """Amplitudes on the doubled torus with negative eigenvalues clipped, that torus, and the crop."""
    torus = tuple(2 * n for n in case.shape)
    amplitude = xp.sqrt(xp.maximum(fftn(_first_row(case, torus, xp)).real, 0) / math.prod(torus)).astype(
        dtype
    )
    return amplitude, torus, (slice(None), *map(slice, case.shape))


def _pairs_at_once(torus: tuple[int, ...], points: int) -> int:
    return max(1, points // math.prod(torus))


def textbook_array(name: str) -> Callable[[Case, str], Contender]:
    def set_up(case: Case, dtype: str) -> Contender:
        if name == "cupy":
            import cupy as xp

            fftn, batch_points = xp.fft.fftn, 2**25
        else:
            xp, batch_points = np, 2**19

            def fftn(x: np.ndarray, axes: object = None) -> np.ndarray:
                return scipy.fft.fftn(x, axes=axes, workers=-1, overwrite_x=True)

        amplitude, torus, crop = _textbook(case, dtype, xp, fftn)
        generator = xp.random.default_rng(0)

        def draw(count: int) -> object:
            out, step = (
                xp.empty((count + count % 2, *case.shape), dtype),
                2 * _pairs_at_once(torus, batch_points),
            )
            for first in range(0, len(out), step):
                part = out[first : first + step]
                noise = generator.standard_normal((len(part) // 2, *torus, 2), dtype=np.dtype(dtype))
                z = noise.view(np.result_type(dtype, 1j))[..., 0]
                z *= amplitude
                z = fftn(z, axes=tuple(range(1, z.ndim)))[crop]
                part[::2], part[1::2] = z.real, z.imag
            return wait(out)

        return Contender(draw, lambda: torus_error(case, torus))

    return set_up


def textbook_jax(case: Case, dtype: str) -> Contender:
    import jax
    import jax.numpy as jnp

    amplitude, torus, crop = _textbook(case, dtype, np, lambda x: scipy.fft.fftn(x, workers=-1))
    amplitude = jnp.asarray(amplitude)

    @jax.jit
    def fields(keys: jax.Array, amplitude: jax.Array) -> jax.Array:
        def pair(key: jax.Array) -> jax.Array:
            z = jnp.fft.fftn(amplitude * jax.lax.complex(*jax.random.normal(key, (2, *torus), dtype)))[
                crop[1:]
            ]
            return jnp.stack([z.real, z.imag])

        return jax.lax.map(pair, keys, batch_size=min(len(keys), _pairs_at_once(torus, 2**21)))

    def draw(count: int) -> object:
        return wait(fields(jax.random.split(jax.random.key(0), (count + 1) // 2), amplitude))

    return Contender(draw, lambda: torus_error(case, torus))


def textbook_torch(case: Case, dtype: str) -> Contender:
    import torch

    amplitude, torus, crop = _textbook(case, dtype, np, lambda x: scipy.fft.fftn(x, workers=-1))
    amplitude, step = torch.from_numpy(amplitude), 2 * _pairs_at_once(torus, 2**19)

    def draw(count: int) -> object:
        out = torch.empty((count + count % 2, *case.shape), dtype=amplitude.dtype)
        for part in out.split(step):
            z = torch.view_as_complex(torch.randn((len(part) // 2, *torus, 2), dtype=out.dtype))
            z = torch.fft.fftn(z.mul_(amplitude), dim=tuple(range(1, z.ndim)))[crop]
            part[::2], part[1::2] = z.real, z.imag
        return out

    return Contender(draw, lambda: torus_error(case, torus))


def shortcut(library: str) -> Callable[[Case, str], Contender]:
    """Noise times a spectrum, and one real inverse transform with no padding. The field is periodic."""

    def set_up(case: Case, dtype: str) -> Contender:
        power = scipy.fft.rfftn(_first_row(case, case.shape, np), workers=-1).real
        amplitude = np.sqrt(np.maximum(power, 0) / 2 / case.grid.size).astype(dtype)
        one_field = {"numpy": _numpy_shortcut, "jax": _jax_shortcut, "torch": _torch_shortcut}[library](
            amplitude
        )
        return Contender(lambda count: [wait(one_field(seed)) for seed in range(count)], lambda: math.inf)

    return set_up


def _numpy_shortcut(amplitude: np.ndarray) -> Callable[[int], object]:
    def one_field(seed: int) -> object:
        noise = np.random.default_rng(seed).standard_normal((*amplitude.shape, 2), dtype=amplitude.dtype)
        z = noise.view(np.result_type(amplitude, 1j))[..., 0]
        z *= amplitude
        return scipy.fft.irfftn(z, norm="forward", overwrite_x=True, workers=-1)

    return one_field


def _jax_shortcut(amplitude: np.ndarray) -> Callable[[int], object]:
    import jax

    @jax.jit
    def one_field(amplitude: jax.Array, seed: int) -> jax.Array:
        noise = jax.random.normal(jax.random.key(seed), (2, *amplitude.shape), amplitude.dtype)
        return jax.numpy.fft.irfftn(amplitude * jax.lax.complex(*noise), norm="forward")

    return functools.partial(one_field, jax.numpy.asarray(amplitude))


def _torch_shortcut(amplitude: np.ndarray) -> Callable[[int], object]:
    import torch

    scale = torch.from_numpy(amplitude)

    def one_field(seed: int) -> object:
        z = torch.view_as_complex(torch.randn((*scale.shape, 2), dtype=scale.dtype))
        return torch.fft.irfftn(z.mul_(scale), norm="forward")

    return one_field


def gaussianfft(case: Case, dtype: str) -> Contender:
    import gaussianfft as grf

    name, factor = ("exponential", 3) if case.nu == 0.5 else ("matern52", 5.918 / math.sqrt(5))
    variogram = grf.variogram(name, *[factor * case.length] * 3)
    axes = [value for n in case.shape for value in (n, 1 / case.shape[0])]
    torus = tuple(grf.simulation_size(variogram, *axes))[: len(case.shape)]

    def draw(count: int) -> object:  # it keeps nothing between fields
        return [grf.simulate(variogram, *axes) for _ in range(count)]

    return Contender(draw, lambda: torus_error(case, torus), most_fields=max(1, case.count // 16))


def parafields(case: Case, dtype: str) -> Contender:
    import parafields

    field = parafields.generate_field(
        cells=case.shape,
        extensions=(1.0,) * len(case.shape),
        covariance="exponential" if case.nu == 0.5 else "matern52",
        corrLength=case.length,
        dtype=np.dtype(dtype).type,
        seed=0,
    )

    def draw(count: int) -> None:
        for seed in range(count):
            field.generate(seed=seed + 1)
            field.evaluate()

    return Contender(draw, lambda: torus_error(case, tuple(2 * n for n in case.shape)), most_fields=1000)


def geone(case: Case, dtype: str) -> Contender:
    import geone

    ndim, log = len(case.shape), io.StringIO()
    kind, reach = ("exponential", 3 * case.length) if case.nu == 0.5 else ("matern", case.length)
    element = {"w": 1.0, "r": reach if ndim == 1 else [reach] * ndim} | (
        {} if case.nu == 0.5 else {"nu": case.nu}
    )
    model = getattr(geone.covModel, f"CovModel{ndim}D")(elem=[(kind, element)])
    shape, spacing = (case.shape[0], 1 / case.shape[0]) if ndim == 1 else (case.shape, case.grid.spacing)

    def draw(count: int) -> object:
        with contextlib.redirect_stdout(log):
            return getattr(geone.grf, f"grf{ndim}D")(
                model, shape, spacing, nreal=count, verbose=2 if count == 1 else 0
            )

    def error() -> float:
        sizes = re.search(r"embedding dimension: ([\d x]+)", log.getvalue()).group(1)
        return torus_error(case, tuple(map(int, sizes.split("x"))))

    return Contender(draw, error, repeats_set_up=True)


def gstools(case: Case, dtype: str) -> Contender:
    import gstools

    if math.prod(case.shape) > 64**2:
        raise NotImplementedError("run at 64² only: it sums 1,000 modes at every point")
    field = gstools.SRF(gstools.Exponential(dim=len(case.shape), len_scale=case.length))

    def draw(count: int) -> object:
        return [field.structured(case.grid.axes, seed=seed) for seed in range(count)]

    return Contender(draw, lambda: math.inf, most_fields=8)  # a sum of random modes is not Gaussian


def bare_irfft2(case: Case, dtype: str) -> Contender:
    """No noise and no crop: only the transform of the doubled torus."""
    spectrum = np.ones((2 * case.shape[0], case.shape[1] + 1), np.result_type(dtype, 1j))

    def draw(count: int) -> None:
        for _ in range(count):
            scipy.fft.irfft2(spectrum, workers=-1)

    return Contender(draw, lambda: math.nan)


BOTH = ("float32", "float64")
#: Each contender's set-up, the precisions it has, and the module that is imported before timing starts.
CONTENDERS = {
    "gpufields NumPy": (ours("numpy"), BOTH, "gpufields"),
    "gpufields JAX": (ours("jax"), BOTH, "jax"),
    "gpufields CuPy": (ours("cupy"), BOTH, "cupy"),
    "textbook NumPy": (textbook_array("numpy"), BOTH, "numpy"),
    "textbook JAX": (textbook_jax, BOTH, "jax"),
    "textbook PyTorch": (textbook_torch, BOTH, "torch"),
    "textbook CuPy": (textbook_array("cupy"), BOTH, "cupy"),
    "gaussianfft": (gaussianfft, ("float64",), "gaussianfft"),
    "parafields": (parafields, BOTH, "parafields"),
    "geone": (geone, ("float64",), "geone"),
    "GSTools": (gstools, ("float64",), "gstools"),
}
