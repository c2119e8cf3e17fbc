"""Two-dimensional circulant embedding with the interface of the NAG Library's g05zqf and g05zsf.

`g05zqf` computes the embedding's eigenvalues, and `g05zsf` draws fields from them. The argument names are
NAG's, so that existing programs port directly; new programs should use `Sampler`. Unlike in NAG, outputs are
returned, and a violated constraint raises a `NagError` that carries NAG's error code `ifail`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _backends
from ._backends.maps import FieldMap
from ._domains.grid import Grid
from ._embedding.options import Options
from ._embedding.torus_spectrum import LagFunction, Spectrum, spectrum
from ._models.terms import Lags
from ._operators.components import Components
from ._operators.noise.seeds import open_stream
from ._operators.torus import Torus, amplitude
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike, BackendLike, Device, Seed
from ._support.arrays import LibraryArray, Shape
from ._support.arrays.host import HOST

__all__ = ["NagError", "Setup", "g05zqf", "g05zsf"]

#: The memory per point of the embedding: for the complex spectrum, the full array of eigenvalues, and `lam`.
_BYTES_PER_POINT = 48


class NagError(ValueError):
    """An argument violates a constraint of the NAG routine.

    Parameters
    ----------
    ifail : int
        NAG's error code for the constraint, available as the attribute `ifail`.
    message : str
        What is wrong.

    Examples
    --------
    >>> from gpufields.nag import NagError, g05zqf
    >>> try:
    ...     g05zqf((5, 5), 1, -1, 0, 1, (81, 81), 1.0, lambda x, y: 0.5 ** (x + y), even=1)
    ... except NagError as error:
    ...     print(error.ifail)
    2
    """

    def __init__(self, ifail: int, message: str) -> None:
        super().__init__(ifail, message)
        self.ifail = ifail

    def __str__(self) -> str:
        return f"ifail = {self.ifail}: {self.args[1]}"


@dataclass(frozen=True, eq=False)
class Setup:
    """The outputs of `g05zqf`.

    Attributes
    ----------
    lam : numpy.ndarray
        The square roots of the `m[0] * m[1]` eigenvalues, with the x index varying fastest.
    xx, yy : numpy.ndarray
        The coordinates of the cell centres along x and y.
    m : tuple of int
        The size of the embedding.
    approx : int
        1 if negative eigenvalues beyond round-off were set to 0, so that the fields are approximate; else 0.
    rho : float
        The factor by which an approximate embedding scales the covariance; 1 for an exact one.
    icount : int
        How many eigenvalues were negative.
    eig : numpy.ndarray
        The minimum, the sum of squares and the sum of absolute values of the negative eigenvalues.
    ifail : int
        Always 0: a failure raises `NagError`.

    Examples
    --------
    >>> from gpufields.nag import g05zqf
    >>> setup = g05zqf((2, 2), 0, 1, 0, 1, (8, 8), 1.0, lambda x, y: 0.5 ** (x + y), even=1)
    >>> setup.xx, setup.approx
    (array([0.25, 0.75]), 0)
    """

    lam: np.ndarray
    xx: np.ndarray
    yy: np.ndarray
    m: Shape
    approx: int
    rho: float
    icount: int
    eig: np.ndarray
    ifail: int = 0


def g05zqf(
    ns: Sequence[int],
    xmin: float,
    xmax: float,
    ymin: float,
    ymax: float,
    maxm: Sequence[int],
    var: float,
    cov2: Callable[..., float],
    even: int,
    pad: int = 1,
    icorr: int = 0,
    *,
    iuser: object = None,
    ruser: object = None,
) -> Setup:
    """Compute the circulant embedding of the covariance `var * cov2(x, y)` on a rectangular grid.

    The grid points are the centres of the cells. The embedding grows until it has no negative eigenvalue
    beyond round-off. If it reaches `maxm` first, the negative eigenvalues are set to 0 and `approx` is 1.

    Parameters
    ----------
    ns : pair of int
        The numbers of cells along x and y.
    xmin, xmax, ymin, ymax : float
        The edges of the rectangle.
    maxm : pair of int
        The largest embedding. Sizes are powers of 2 if `even` is 1, and of 3 if it is 0.
    var : float
        The variance, which multiplies `cov2`.
    cov2 : callable
        The correlation at the lag `(x, y)`. It is called with two floats, not negative if `even` is 1.
    even : {0, 1}
        1 if the covariance is even in each coordinate.
    pad : {0, 1}
        Pad the embedding with zeros (0), or with values of the covariance (1).
    icorr : {0, 1, 2}
        The scaling of an approximate embedding. With `r` the sum of all eigenvalues divided by the sum of the
        positive ones, `rho` is `r` (0), `sqrt(r)` (1) or 1 (2).
    iuser, ruser : optional
        If either is given, both are passed on to `cov2`.

    Returns
    -------
    Setup
        The square roots of the eigenvalues, and the other inputs of `g05zsf`.

    Examples
    --------
    >>> from gpufields.nag import g05zqf
    >>> g05zqf((5, 5), -1, 1, -0.5, 0.5, (81, 81), 0.5, lambda x, y: 0.1 ** (x + y), even=1).m
    (8, 8)
    """
    shape = _checked_ns(ns)
    _require(
        checks.real(xmin, "xmin") < checks.real(xmax, "xmax"), 2, f"xmin={xmin} must be below xmax={xmax}"
    )
    _require(
        checks.real(ymin, "ymin") < checks.real(ymax, "ymax"), 4, f"ymin={ymin} must be below ymax={ymax}"
    )
    _require(even in (0, 1), 9, f"even must be 0 or 1, got {even!r}")
    base = 2 if even else 3
    m, limits = tuple(_smallest_power(base, 2 * (n - 1)) for n in shape), _pair(maxm, "maxm", 6)
    _require(m[0] <= limits[0] and m[1] <= limits[1], 6, f"maxm must be at least {m}, got {limits}")
    _require(checks.real(var, "var") >= 0, 7, f"var must not be negative, got {var}")
    _require(pad in (0, 1), 10, f"pad must be 0 or 1, got {pad!r}")
    _require(icorr in (0, 1, 2), 11, f"icorr must be 0, 1 or 2, got {icorr!r}")
    if not callable(cov2):
        raise TypeError(f"cov2 must be a function of (x, y), got {cov2!r}")
    grid = Grid.over([(xmin, xmax), (ymin, ymax)], shape, centres=True)
    workspace = () if iuser is None and ruser is None else (iuser, ruser)

    def covariance(cells: Lags) -> LibraryArray:
        """The covariance on the outer product of the x and y lags, which are given in cells."""
        xs, ys = ((lags * h).ravel().tolist() for lags, h in zip(cells, grid.spacing))
        values = np.array([[float(cov2(x, y, *workspace)) for y in ys] for x in xs])
        if not np.isfinite(values).all():
            raise ValueError("cov2 returned NaN or infinity: it must be finite at every lag, 0 included")
        return var * values

    first_row = LagFunction(covariance, bool(even), support=[math.inf if pad else n - 1 for n in shape])
    while True:
        HOST.memory.require(_BYTES_PER_POINT * math.prod(m), f"an embedding of size {m}", "lower ns or maxm")
        eigenvalues = spectrum(HOST, first_row, m)
        trace = float(eigenvalues.sum(eigenvalues.values))
        if eigenvalues.negative_sum() <= Options.tol * trace:
            return _setup_from_spectrum(eigenvalues, grid, trace, icorr=None)
        larger = tuple(
            size * base if size * base <= limit and n > 1 else size
            for size, limit, n in zip(m, limits, shape)
        )
        if larger == m:
            return _setup_from_spectrum(eigenvalues, grid, trace, icorr)
        m = larger


def _setup_from_spectrum(eigenvalues: Spectrum, grid: Grid, trace: float, icorr: int | None) -> Setup:
    """Assemble NAG's outputs. `trace` is the sum of the eigenvalues; `icorr` is `None` if they are exact."""
    if trace < 0 or (trace == 0 and icorr is not None):
        raise ValueError(
            "cov2 must be positive at lag 0: it is a covariance, although NAG calls it a variogram"
        )
    smallest, count, absolute_sum, sum_of_squares = eigenvalues.negatives()
    return Setup(
        lam=np.sqrt(np.maximum(eigenvalues.full(), 0)).ravel(order="F"),
        xx=grid.axes[0],
        yy=grid.axes[1],
        m=eigenvalues.torus,
        approx=int(icorr is not None),
        rho=1.0 if icorr is None else (trace / (trace + absolute_sum)) ** (1 - icorr / 2),
        icount=count,
        eig=np.array([min(smallest, 0), sum_of_squares, absolute_sum]),
    )


def g05zsf(
    ns: Sequence[int],
    s: int,
    m: Sequence[int],
    lam: ArrayLike,
    rho: float,
    seed: Seed = None,
    *,
    backend: BackendLike = "numpy",
    device: Device | None = None,
) -> LibraryArray:
    """Draw Gaussian random fields from the circulant embedding that `g05zqf` computed.

    Parameters
    ----------
    ns : pair of int
        The numbers of cells along x and y, as given to `g05zqf`.
    s : int
        The number of fields.
    m, lam, rho
        The embedding's size, the square roots of its eigenvalues, and the scale factor, from `g05zqf`.
    seed
        The random seed, as in `Sampler.sample`, in place of NAG's `state`. The fields have the same
        distribution as NAG's, but not the same values.
    backend, device
        The array library and the device to draw on, as in `Sampler`.

    Returns
    -------
    array of shape (ns[0] * ns[1], s)
        One field per column, with the x index varying fastest.

    Examples
    --------
    >>> from gpufields.nag import g05zqf, g05zsf
    >>> setup = g05zqf((5, 5), -1, 1, -0.5, 0.5, (81, 81), 0.5, lambda x, y: 0.1 ** (x + y), even=1)
    >>> g05zsf((5, 5), 3, setup.m, setup.lam, setup.rho, seed=0).shape
    (25, 3)
    """
    shape, torus = _checked_ns(ns), _pair(m, "m", 3)
    _require(_integer(s, "s") >= 1, 2, f"s must be at least 1, got {s}")
    _require(
        all(size >= max(2 * (n - 1), 1) for size, n in zip(torus, shape)), 3, f"m={torus} is too small for ns"
    )
    roots, size = checks.host_array(lam, "lam").ravel(), math.prod(torus)
    _require(len(roots) >= size, 4, f"lam must have at least m[0] * m[1] = {size} values, got {len(roots)}")
    roots = roots[:size].reshape(torus, order="F")
    _require(bool((np.isfinite(roots) & (roots >= 0)).all()), 4, "lam must be finite and not negative")
    _require(0 < checks.real(rho, "rho") <= 1, 5, f"rho must lie in (0, 1], got {rho}")

    resolved = _backends.resolve(backend, device)
    ops, dtype = resolved.ops, resolved.ops.default_dtype()
    ops.transforms.check_size(torus)
    amplitudes = amplitude(HOST, rho * roots[:, : torus[1] // 2 + 1] ** 2, torus)
    with ops.scope():
        component = Torus(shape, ops.asarray(amplitudes, dtype), torus, folded=False)
        field_map = FieldMap(dtype, Components(shape, (component,)))
        fields = resolved.draw(field_map, open_stream(ops, seed, 0, s, dtype), max_memory=None)
        return ops.xp.reshape(ops.xp.permute_dims(fields, (2, 1, 0)), (-1, s))


def _require(holds: bool, ifail: int, message: str) -> None:
    if not holds:
        raise NagError(ifail, message)


def _integer(value: object, name: str) -> int:
    """Check that a value is an integer. Callers check its range, so that they can raise NAG's error code."""
    return checks.integer(value, name, at_least=-(2**63))


def _pair(value: Any, name: str, ifail: int) -> Shape:
    is_pair = checks.is_sequence(value) and len(value) == 2
    _require(is_pair, ifail, f"{name} must be a pair of integers, got {value!r}")
    return tuple(_integer(n, name) for n in value)


def _checked_ns(ns: object) -> Shape:
    shape = _pair(ns, "ns", 1)
    _require(min(shape) >= 1, 1, f"ns must be at least 1 on both axes, got {shape}")
    return shape


def _smallest_power(base: int, at_least: int) -> int:
    """The smallest power of `base` that is not below `at_least`."""
    power = 1
    while power < at_least:
        power *= base
    return power
