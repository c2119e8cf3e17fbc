"""How each library draws a case."""

import contextlib
import functools
import importlib
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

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


def _amplitude(case: Case, torus: tuple[int, ...], dtype: str, on_gpu: bool) -> np.ndarray:
    """The root of the spectrum on that torus, with negative eigenvalues clipped. A GPU does this set-up."""
    if on_gpu:
        import cupy as xp

        fftn = xp.fft.fftn
    else:
        xp, fftn = np, functools.partial(scipy.fft.fftn, workers=-1)
    power = gf.to_numpy(fftn(_first_row(case, torus, xp)).real.astype(dtype))
    if on_gpu:  # the contender may be another library, which needs this memory
        xp.fft.config.get_plan_cache().clear()
        xp.get_default_memory_pool().free_all_blocks()
    return np.sqrt(np.maximum(power, 0) / math.prod(torus))


class _Library(NamedTuple):
    """What the textbook code and the shortcut need of NumPy, CuPy or PyTorch."""

    put: Callable[[np.ndarray], Any]
    #: An uninitialised array of a shape, and complex normals of a shape.
    empty: Callable[[tuple[int, ...]], Any]
    normals: Callable[[tuple[int, ...]], Any]
    #: Over the given axes, with no normalisation. Both may overwrite their input.
    fftn: Callable[[Any, tuple[int, ...]], Any]
    irfftn: Callable[[Any, tuple[int, ...]], Any]


def _library(name: str, dtype: str, device: str) -> _Library:
    if name == "torch":
        import torch

        options = {"dtype": getattr(torch, dtype), "device": device}
        return _Library(
            functools.partial(torch.tensor, **options),
            functools.partial(torch.empty, **options),
            lambda shape: torch.view_as_complex(torch.randn((*shape, 2), **options)),
            lambda z, axes: torch.fft.fftn(z, dim=axes),
            lambda z, axes: torch.fft.irfftn(z, dim=axes, norm="forward"),
        )
    xp, fft = map(importlib.import_module, (name, "scipy.fft" if name == "numpy" else "cupyx.scipy.fft"))
    generator, options = xp.random.default_rng(0), {"workers": -1} if name == "numpy" else {}

    def normals(shape: tuple[int, ...]) -> Any:
        pairs = generator.standard_normal((*shape, 2), dtype=np.dtype(dtype))
        return pairs.view(np.result_type(dtype, 1j))[..., 0]

    return _Library(
        xp.asarray,
        functools.partial(xp.empty, dtype=dtype),
        normals,
        lambda z, axes: fft.fftn(z, axes=axes, overwrite_x=True, **options),
        lambda z, axes: fft.irfftn(z, axes=axes, norm="forward", overwrite_x=True, **options),
    )


def _transforms_at_once(library: str, torus: tuple[int, ...], device: str) -> int:
    """Enough to fill a GPU, or few enough to stay in a processor's cache."""
    points = 2**26 if device == "cuda" else 2**21 if library == "jax" else 2**19
    return max(1, points // math.prod(torus))


def _in_jax(one: Callable, amplitude: np.ndarray, step: int) -> Callable[[int], object]:
    """A function that applies `one` to so many arrays of complex noise times the amplitude, under `jit`."""
    import jax

    @functools.partial(jax.jit, static_argnums=2)
    def fields(key: jax.Array, scale: jax.Array, count: int) -> jax.Array:
        def of_key(key: jax.Array) -> jax.Array:
            return one(scale * jax.lax.complex(*jax.random.normal(key, (2, *scale.shape), scale.dtype)))

        return jax.lax.map(of_key, jax.random.split(key, count), batch_size=min(count, step))

    return functools.partial(fields, jax.random.key(0), jax.numpy.asarray(amplitude))


def textbook(library: str, device: str = "cpu", padding: int = 2) -> Callable[[Case, str], Contender]:
    """Two fields from each complex FFT of the doubled torus. With `padding=1` they are periodic."""

    def set_up(case: Case, dtype: str) -> Contender:
        torus, crop = tuple(padding * n for n in case.shape), (..., *map(slice, case.shape))
        amplitude = _amplitude(case, torus, dtype, device == "cuda")
        step, error = _transforms_at_once(library, torus, device), functools.partial(torus_error, case, torus)
        if library == "jax":
            import jax.numpy as jnp

            def pair(z: Any) -> Any:
                z = jnp.fft.fftn(z)[crop]
                return jnp.stack([z.real, z.imag])

            pairs = _in_jax(pair, amplitude, step)
            return Contender(lambda count: wait(pairs((count + 1) // 2)), error)
        xp = _library(library, dtype, device)
        scale = xp.put(amplitude)

        def draw(count: int) -> object:
            out = xp.empty((count + count % 2, *case.shape))
            for first in range(0, len(out), 2 * step):
                part = out[first : first + 2 * step]
                z = xp.normals((len(part) // 2, *torus))
                z *= scale
                z = xp.fftn(z, tuple(range(1, z.ndim)))[crop]
                part[::2], part[1::2] = z.real, z.imag
            return wait(out)

        return Contender(draw, error)

    return set_up


def shortcut(library: str, device: str = "cpu") -> Callable[[Case, str], Contender]:
    """Noise times a spectrum, and one real inverse transform with no padding. The field is periodic."""

    def set_up(case: Case, dtype: str) -> Contender:
        whole = _amplitude(case, case.shape, dtype, device == "cuda")
        amplitude = whole[..., : case.shape[-1] // 2 + 1] * 0.5**0.5
        step = _transforms_at_once(library, case.shape, device)
        if library == "jax":
            import jax.numpy as jnp

            fields = _in_jax(functools.partial(jnp.fft.irfftn, norm="forward"), amplitude, step)
            return Contender(lambda count: wait(fields(count)), lambda: math.inf)
        xp = _library(library, dtype, device)
        scale = xp.put(amplitude)

        def batch(count: int) -> object:
            z = xp.normals((count, *amplitude.shape))
            z *= scale
            return xp.irfftn(z, tuple(range(1, z.ndim)))

        def draw(count: int) -> object:
            batches = [batch(min(step, count - first)) for first in range(0, count, step)]
            wait(batches[-1])
            return batches

        return Contender(draw, lambda: math.inf)

    return set_up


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
#: Each CPU contender's set-up, its precisions, and the module that is imported before timing starts.
CONTENDERS = {
    "gpufields NumPy": (ours("numpy"), BOTH, "gpufields"),
    "gpufields JAX": (ours("jax"), BOTH, "jax"),
    "textbook NumPy": (textbook("numpy"), BOTH, "numpy"),
    "textbook JAX": (textbook("jax"), BOTH, "jax"),
    "textbook PyTorch": (textbook("torch"), BOTH, "torch"),
    "gaussianfft": (gaussianfft, ("float64",), "gaussianfft"),
    "parafields": (parafields, BOTH, "parafields"),
    "geone": (geone, ("float64",), "geone"),
    "GSTools": (gstools, ("float64",), "gstools"),
}
