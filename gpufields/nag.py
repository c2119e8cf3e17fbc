"""The interface of the NAG Library's g05zqf and g05zsf, so that a program written for them ports directly.

Outputs are returned rather than passed in, and a failed constraint raises a `NagError` with its `ifail`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _backends, _checks
from ._arrays import Array, Shape
from ._backends.host import Host
from ._components.factors import Factors
from ._components.torus import Torus, amplitude
from ._embedding.options import Options
from ._embedding.spectrum import Kernel, Spectrum, spectrum
from ._grid import Grid
from ._models.base import Lags
from ._seeds import open_stream

__all__ = ["NagError", "Setup", "g05zqf", "g05zsf"]


class NagError(ValueError):
    """A constraint does not hold; `ifail` is NAG's number for it."""

    def __init__(self, ifail: int, message: str) -> None:
        super().__init__(ifail, message)
        self.ifail = ifail

    def __str__(self) -> str:
        return f"ifail = {self.ifail}: {self.args[1]}"


@dataclass(frozen=True, eq=False)
class Setup:
    """The outputs of g05zqf."""

    #: The square roots of the `m[0] * m[1]` eigenvalues, x fastest.
    lam: np.ndarray
    #: The cell centres.
    xx: np.ndarray
    yy: np.ndarray
    m: Shape
    #: 1 if negative eigenvalues beyond round-off were set to 0.
    approx: int
    #: What the covariance is scaled by.
    rho: float
    #: How many eigenvalues were negative; the smallest, and the sums of their squares and absolute values.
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
    iuser: Any = None,
    ruser: Any = None,
) -> Setup:
    """Embed the covariance `var * cov2(x, y)` of `ns` cell centres on a rectangle.

    Parameters
    ----------
    maxm : pair of int
        The largest embedding. Sizes are powers of 2 if `even` is 1, and of 3 if it is 0.
    cov2 : callable
        Called with two floats, which are not negative if `even` is 1; and with `iuser` and `ruser` too,
        if either is given.
    pad : {0, 1}
        Pad the embedding with zeros, or with values of the covariance.
    icorr : {0, 1, 2}
        If approximation is needed, `rho` is the share of the trace that is kept, its square root, or 1.
    """
    shape = _pair(ns, "ns", 1)
    _require(min(shape) >= 1, 1, f"ns must be at least 1 on both axes, got {shape}")
    _require(
        _checks.real(xmin, "xmin") < _checks.real(xmax, "xmax"), 2, f"xmin={xmin} must be below xmax={xmax}"
    )
    _require(
        _checks.real(ymin, "ymin") < _checks.real(ymax, "ymax"), 4, f"ymin={ymin} must be below ymax={ymax}"
    )
    _require(even in (0, 1), 9, f"even must be 0 or 1, got {even!r}")
    base, limits = 2 if even else 3, _pair(maxm, "maxm", 6)
    m = tuple(next(base**k for k in range(200) if base**k >= 2 * (n - 1)) for n in shape)
    _require(m[0] <= limits[0] and m[1] <= limits[1], 6, f"maxm must be at least {m}, got {limits}")
    _require(_checks.real(var, "var") >= 0, 7, f"var must not be negative, got {var}")
    _require(pad in (0, 1), 10, f"pad must be 0 or 1, got {pad!r}")
    _require(icorr in (0, 1, 2), 11, f"icorr must be 0, 1 or 2, got {icorr!r}")
    if not callable(cov2):
        raise TypeError(f"cov2 must be a function of (x, y), got {cov2!r}")
    grid = Grid.over([(xmin, xmax), (ymin, ymax)], shape, centres=True)
    workspace = () if iuser is None and ruser is None else (iuser, ruser)

    def covariance(cells: Lags) -> Array:
        x, y = ((c * h).ravel().tolist() for c, h in zip(cells, grid.spacing))
        values = np.array([[float(cov2(a, b, *workspace)) for b in y] for a in x])
        if not np.isfinite(values).all():
            raise ValueError("cov2 returned NaN or infinity: it must be finite at every lag, 0 included")
        return var * values

    kernel, host = Kernel(covariance, bool(even), [math.inf if pad else n - 1 for n in shape]), Host()
    while True:
        host.require(48 * math.prod(m), f"an embedding of size {m}", "lower ns or maxm")
        eigen = spectrum(host, kernel, m)
        trace = float(eigen.total(eigen.values))
        exact = eigen.negative_sum() <= Options.tol * trace
        larger = tuple(
            size * base if size * base <= top and n > 1 else size for size, top, n in zip(m, limits, shape)
        )
        if exact or larger == m:
            return _outputs(eigen, grid, trace, None if exact else icorr)
        m = larger


def _outputs(eigen: Spectrum, grid: Grid, trace: float, icorr: int | None) -> Setup:
    if trace < 0 or (trace == 0 and icorr is not None):
        raise ValueError(
            "cov2 must be positive at lag 0: it is a covariance, although NAG calls it a variogram"
        )
    summary = eigen.summary()
    negative = summary["negative_sum"]
    return Setup(
        lam=np.sqrt(np.maximum(eigen.full(), 0)).ravel(order="F"),
        xx=grid.axes[0],
        yy=grid.axes[1],
        m=eigen.torus,
        approx=int(icorr is not None),
        rho=1.0 if icorr is None else (trace / (trace + negative)) ** (1 - icorr / 2),
        icount=summary.get("negative_count", 0),
        eig=np.array([min(summary["min_eigenvalue"], 0), summary.get("negative_sum_squares", 0), negative]),
    )


def g05zsf(
    ns: Sequence[int],
    s: int,
    m: Sequence[int],
    lam: Any,
    rho: float,
    seed: Any = None,
    *,
    backend: Any = "numpy",
    device: Any = None,
) -> Array:
    """`s` fields from the outputs of `g05zqf`, as the columns of an array of shape `(ns[0] * ns[1], s)`.

    Within a column x runs fastest. `seed` stands for NAG's `state`: the law is NAG's, the numbers are
    not. `backend` and `device` are as for `Sampler`.
    """
    shape, torus = _pair(ns, "ns", 1), _pair(m, "m", 3)
    _require(min(shape) >= 1, 1, f"ns must be at least 1 on both axes, got {shape}")
    _require(_checks.integer(s, "s", at_least=-(2**63)) >= 1, 2, f"s must be at least 1, got {s}")
    _require(
        all(size >= max(2 * (n - 1), 1) for size, n in zip(torus, shape)), 3, f"m={torus} is too small for ns"
    )
    roots, size = _checks.host_array(lam, "lam").ravel(), math.prod(torus)
    _require(len(roots) >= size, 4, f"lam must have at least m[0] * m[1] = {size} values, got {len(roots)}")
    roots = roots[:size].reshape(torus, order="F")
    _require(bool((np.isfinite(roots) & (roots >= 0)).all()), 4, "lam must be finite and not negative")
    _require(0 < _checks.real(rho, "rho") <= 1, 5, f"rho must lie in (0, 1], got {rho}")
    backend = _backends.resolve(backend, device)
    backend.check_transform(torus)
    dtype = backend.default_dtype()
    wide = amplitude(Host(), rho * roots[:, : torus[1] // 2 + 1] ** 2, torus)
    with backend.scope():
        law = Factors(shape, (Torus(backend.asarray(wide, dtype), torus, shape, False),), dtype=dtype)
        fields = backend.draw(law, open_stream(backend, seed, 0, s), None)
        return backend.xp.reshape(backend.xp.permute_dims(fields, (2, 1, 0)), (-1, s))


def _require(holds: bool, ifail: int, message: str) -> None:
    if not holds:
        raise NagError(ifail, message)


def _pair(value: Any, name: str, ifail: int) -> Shape:
    _require(
        _checks.is_sequence(value) and len(value) == 2,
        ifail,
        f"{name} must be a pair of integers, got {value!r}",
    )
    return tuple(_checks.integer(n, name, at_least=-(2**63)) for n in value)
