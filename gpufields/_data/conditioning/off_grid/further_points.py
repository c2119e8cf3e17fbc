"""The joint distribution of any domain and data elsewhere, by treating both as one point cloud.

A latitude-longitude `Globe` keeps its faster algorithm if it can: an FFT along each circle of latitude (a
*ring*), with a Cholesky factor across the rings per wavenumber. Each data point (a *station*) is then a
regression on that algorithm's noise, stored as one dense row, plus an independent residual.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ...._domains.geometry import in_space
from ...._domains.globe import Globe, step_of
from ...._domains.points import Points
from ...._embedding.matrices import shifted_root
from ...._embedding.plan import Plan, Rejected
from ...._embedding.problem import Problem
from ...._errors import EmbeddingError
from ...._models.angular import split_spectra
from ...._multiscale import angular, globe
from ...._multiscale.globe.factors import RingLayout, constant_variance, covariances
from ...._multiscale.pieces import Piece
from ...._multiscale.points import as_plan, error_budget
from ...._operators.algebra import Gathered, Stacked, transposed
from ...._operators.layers import Layers
from ...._operators.matrix import Matrix
from ...._operators.torus import multiplicity
from ...._planner.search import search
from ...._support import forcing
from ...._support.arrays.host import HOST
from ...._support.arrays.rows import slabs
from .joint import JointDistribution, flat_operators

#: The largest total number of entries in the stations' rows, which then take 2 GB.
_MAX_ROW_ENTRIES = 2.5e8
#: The largest number of stations for which a globe keeps its rings.
_MAX_STATIONS = 10_000
#: The share of the error budget for the wavenumbers that the rows leave out.
_TRUNCATION_SHARE = 0.25
#: The share of the error budget for the diagonal shift that gives the residuals a Cholesky factor.
_SHIFT_SHARE = 0.25


def build(problem: Problem, cells: np.ndarray) -> JointDistribution:
    """The joint distribution of the domain and the points at `cells`, for a univariate model."""
    (spectrum, others), size = split_spectra(problem.terms), problem.domain.size
    plan = _plan(replace(problem, terms=others), cells) if others else None
    if spectrum:  # the same harmonics are evaluated at the stations
        plan = angular.plan(replace(problem, ops=HOST), spectrum, plan, stations=Points(cells))
    assert plan
    operators = flat_operators(plan.components, size, np.arange(size, size + len(cells)))
    return JointDistribution(
        plan.report.covariance_error, plan.report.method, None, plan.report.details, *operators
    )


def _plan(problem: Problem, cells: np.ndarray) -> Plan:
    """The algorithm that draws the domain's points, followed by the points at `cells`."""
    domain, count, plan = problem.domain, problem.domain.size + len(cells), None
    problem.reserve(HOST, 4 * 8 * count * cells.shape[1], f"the coordinates of {count} points")
    own_cells = domain.locator.cells_of(np.arange(domain.size))
    joined = Points(np.vstack([own_cells, cells]) * domain.locator.cell_size)
    options = replace(problem.options, method="split" if problem.options.method == "split" else "auto")
    with_data = replace(problem, domain=joined, options=options)
    remedy, is_forced = "snap=True", forcing.current().off_grid == "dense"
    if isinstance(domain, Globe) and problem.options.method in ("auto", "standard") and not is_forced:
        remedy = f"at most {_MAX_ROW_ENTRIES / domain.size:.0f} stations, or snap=True"
        with contextlib.suppress(Rejected, MemoryError):
            plan = as_plan(with_data, "standard", _on_rings(problem, domain, cells))
    try:
        return plan or search(with_data)
    except EmbeddingError as error:
        raise EmbeddingError(
            f"with the data added to the domain's points, there is {error}; or {remedy}"
        ) from None


def _on_rings(problem: Problem, domain: Globe, stations: np.ndarray) -> Piece:
    """The operator for the globe's rings, followed by the stations. Raises `Rejected` if it is too large.

    Each station's row is its covariance with the rings, whitened by the factor of each wavenumber. `Rejected`
    is also raised if the rings' wavenumbers do not resolve those covariances.
    """
    circle, count = globe.whole_circle(domain), len(stations)
    if circle is None or count > _MAX_STATIONS or not globe.is_small_enough(domain, circle[0]):
        raise Rejected
    layout, budget = circle[0], error_budget(problem, problem.options.tol) / problem.gain
    if (entries := count * layout.torus * len(layout.latitudes)) > _MAX_ROW_ENTRIES:
        raise Rejected
    problem.reserve(HOST, 8 * (entries + layout.entries), f"the rows of {count} stations")
    piece = globe.on_rings(problem, domain, *circle)
    assert isinstance(piece.operator, Gathered) and isinstance(piece.operator.operator, Layers)
    rings = piece.operator.operator

    rows = np.empty((count, rings.noise_size + count))
    spectra = rows[:, : rings.noise_size].reshape(count, 2, rings.frequencies, -1)
    if (
        missed := _fill_with_spectra(spectra, problem, domain, layout, stations)
    ) > _TRUNCATION_SHARE * budget:
        raise Rejected
    for wavenumber in range(rings.frequencies):
        parts = spectra[:, :, wavenumber].reshape(2 * count, -1).T
        solved = solve_triangular(_factor(rings, wavenumber), parts, trans="T", check_finite=False)
        spectra[:, :, wavenumber] = solved.T.reshape(count, 2, -1)
    whitened = rows[:, : rings.noise_size]
    between = problem.terms.covariance([x[:, None] - x for x in stations.T]) + constant_variance(
        problem, layout
    )
    root, shift = shifted_root((between - whitened @ whitened.T).copy, _SHIFT_SHARE * budget)
    rows[:, rings.noise_size :] = root.T
    error = piece.error + problem.gain * (missed + shift)
    details = (*piece.details, f"a row for each of {count} stations")
    return Piece(Stacked.of(piece.operator, transposed(Matrix.of(rows))), error, details)


def _fill_with_spectra(
    out: np.ndarray, problem: Problem, domain: Globe, layout: RingLayout, stations: np.ndarray
) -> float:
    """Write the Fourier transform, along each ring, of each station's covariances with the rings.

    `out` has shape `(stations, 2, wavenumbers, rings)`, for real and imaginary parts. The result bounds the
    error in a covariance from omitting the higher wavenumbers.
    """
    longitudes = domain.longitudes[0] + np.sign(step_of(domain)) * layout.step * np.arange(layout.torus)
    on_rings = np.stack(np.broadcast_arrays(longitudes[:, None], layout.latitudes), axis=-1)
    positions = in_space(on_rings.reshape(-1, 2), layout.radius).T.reshape(3, *on_rings.shape[:2])
    kept, counts, missed = out.shape[2], multiplicity(HOST, layout.torus, "float64"), 0.0
    for part in slabs(len(stations), positions[0].size):
        squares = sum((x - own[:, None, None]) ** 2 for x, own in zip(positions, stations[part].T))
        values = covariances(problem, np.sqrt(squares)) + constant_variance(problem, layout)
        spectra = HOST.transforms.rfft(values, layout.torus, axis=1) / layout.torus
        out[part, 0], out[part, 1] = spectra.real[:, :kept], spectra.imag[:, :kept]
        missed = max(missed, (counts[kept:] @ abs(spectra[:, kept:])).max())
    return float(missed)


def _factor(rings: Layers, wavenumber: int) -> np.ndarray:
    """The upper triangular factor of one wavenumber, reassembled from its strips of columns.

    A pole's row of zeros gets a 1 on the diagonal, so that a triangular solve gives 0 there.
    """
    for run in rings.strips:
        if wavenumber < run[0].factor.shape[0]:
            break
        wavenumber -= run[0].factor.shape[0]
    size = rings.shape[1]
    columns = [np.pad(x.factor[wavenumber], [(x.first, size - x.normals.stop), (0, 0)]) for x in run]
    factor = np.hstack(columns)
    return factor + np.diag(factor.diagonal() == 0)
