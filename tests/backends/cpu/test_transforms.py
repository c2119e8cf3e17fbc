"""The kernels' transforms and products, against SciPy and NumPy."""

import math
import platform

import numpy as np
import pytest
import scipy.fft
from oracles import REFERENCE, ROOT, assert_close, run_python

from gpufields._backends.cpu import columns, fft, lines, passes, rows
from gpufields._backends.cpu.output import output_to, with_smooth_part, write_without_torus
from gpufields._backends.cpu.tuned import TunedBackend, TunedOps
from gpufields._operators.axes import Panels, apply_maps
from gpufields._operators.components import Components
from gpufields._operators.noise.stream import Given, Stream
from gpufields._operators.torus import Torus, half
from gpufields._support.arrays.stencils import TAPS, Stencils

#: Every short length; then each radix alone and mixed, on both sides of the first cache, up to the longest.
LENGTHS = [n for n in range(1, 260) if fft.covers(n)] + [343, 625, 729, 2048, 2250, 4500, 5040, 3**9, 2**16]
BOTH = pytest.mark.parametrize("real", ["float32", "float64"])


def normal(shape, dtype):
    values = np.random.default_rng(0).standard_normal((2, *shape))
    return (values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]).astype(dtype)


def assert_round_off(actual, expected):
    assert_close(actual, expected, 10 * np.finfo(actual.dtype).eps * abs(expected).max(initial=0))


@BOTH
def test_complex_transforms(real):
    dtype = fft.complex_dtype(real)
    for length in LENGTHS:
        given, kept, plan = length - length // 3, length - length // 4, fft.schedule(length, dtype)
        x, out = normal((1, 2, given, 19), dtype), np.full((1, 2, kept + 1, 20), 7, dtype)
        columns.transform(out[:, :, :-1, :-1], x, plan.work_space(), plan)
        expected = scipy.fft.ifft(x.astype(complex), length, axis=2, norm="forward")
        assert_round_off(out[:, :, :-1, :-1], expected[:, :, :kept])
        assert (out[:, :, -1] == 7).all() and (out[..., -1] == 7).all()


@BOTH
def test_real_transforms(real):
    dtype = fft.complex_dtype(real)
    for size in [*LENGTHS, 2**17]:
        plan, kept = rows.schedule(size, dtype), size - size // 4
        work = plan.complex.work_space(2)
        z, out = normal((3, 7, size // 2 + 1), dtype), np.full((23, kept), 7, real)
        rows.to_fields(z, plan, output_to(out, accumulates=False), 1)
        assert_round_off(
            out[1:-1], scipy.fft.irfft(z.astype(complex), size, norm="forward").reshape(21, -1)[:, :kept]
        )
        assert (out[[0, -1]] == 7).all()

        x, k = normal((3, 7, kept), real), np.arange(size // 2 + 1)
        rows.to_spectra(z, x, work, plan)
        assert_round_off(z, scipy.fft.rfft(x.astype(float), size).conj() * (1 + (2 * k % size > 0)))


@pytest.mark.sweep
@BOTH
@pytest.mark.parametrize(
    ("torus", "is_covered"),
    [((n,), True) for n in (1, 2, 15, 2**14, 2**14 + 2**12, 3**9, 2 * 7**5, 5**7, 2**20)]
    + [
        (torus, True)
        for torus in [(1, 1), (1, 40), (40, 1), (9, 15), (64, 64), (6, 2**17), (2**16, 4), (980, 1250)]
    ]
    + [(torus, True) for torus in [(5, 1, 3), (20, 18, 35), (90, 96, 100), (4, 6, 5, 8), (3, 2, 4, 2, 6)]]
    + [(torus, False) for torus in [(11,), (2 * 10_007,), (22, 16), (16, 26), (8, 13, 8), (2**17, 2)]],
)
def test_products_of_every_kind_of_size(torus, is_covered, real):
    assert (
        any(kind.covers(torus) for kind in (passes.SeveralAxes, lines.ShortLine, lines.LongLine))
        == is_covered
    )
    backend, shape, stream = (
        TunedBackend(workers=2),
        tuple(m - m // 3 for m in torus),
        Stream.of(5, 3, real, 2**32 - 1),
    )
    orthant = [m // 2 + 1 for m in torus]
    amplitudes = [abs(normal(sides, real)) for sides in (orthant, (3, *half(torus)))]
    tori = Torus(shape, amplitudes[0], torus, folded=True), Torus(shape, amplitudes[1], torus, folded=False)
    both = Components(shape, tori)
    assert_round_off(backend.apply(both, stream, 2.0), REFERENCE.apply(both, stream, 2.0))

    xi, x = normal((3, both.noise_size + 1), real)[:, 1:], normal((3, *shape), real)
    assert_round_off(backend.apply(both, Given(xi)), REFERENCE.apply(both, Given(xi)))
    guarded = np.full((5, both.noise_size), 7, real)
    assert_round_off(backend.adjoint(both, x, guarded[1:-1]), both.adjoint(REFERENCE, x))
    assert (guarded[[0, -1]] == 7).all()
    assert_round_off(backend.covary(both, x, x.copy()), x + both.covary(REFERENCE, x))

    any_filter = Components(shape, (Torus(shape, normal(orthant, real), torus, folded=True),))
    whole = normal((3, *torus), real)
    assert_round_off(backend.covary(any_filter, whole), any_filter.covary(REFERENCE, whole))


@BOTH
@pytest.mark.parametrize(
    "sides", [(1, 1, 1), (3, 0, 2), (9, 5, 49), (131, 300, 17), (20, 700, 1500), (3000, 40, 200)]
)
def test_matrix_products(sides, real):
    height, inner, width = sides
    a, b = normal((3, height, inner), real), normal((3, inner, width), real)
    for left, right in [(a[0], b[0]), (a[0], b), (a, b), (np.asfortranarray(a[0]), np.asfortranarray(b[0]))]:
        assert_round_off(TunedOps(2).matmul(left, right), (left.astype(np.longdouble) @ right).astype(float))


@BOTH
@pytest.mark.parametrize("down", [None, (1, 3, 2), (7, 5, 19), (40, 17, 101)])
@pytest.mark.parametrize(
    "along", [(128, 20, 512), (77, 17, 200), (25, 16, 25), (512, 64, 600), (96, 63, 250), (16, 3, 17)]
)
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_interpolation_of_planes(down, along, is_symmetric, real):
    """Panels are given by width, order and size. A vector's rows may span several panels and fields.

    The last panel may end in either of its halves.
    """

    def panels(width, order, size):
        matrix = normal((width, order), real)
        return Panels(matrix + is_symmetric * matrix[::-1, ::-1], -(-size // width), size)

    maps = down and panels(*down), panels(*along)
    nodes = normal((3, *(axis.inputs if axis else 5 for axis in maps)), real)
    expected = 3 + apply_maps(REFERENCE.ops, maps, nodes.astype(float))
    out = np.ones(expected.shape, real)
    output = with_smooth_part(output_to(out, accumulates=True, mean=2.0), TunedOps(1), maps, nodes)
    write_without_torus(output, workers=2)
    assert_round_off(out, expected)


@BOTH
@pytest.mark.parametrize("lattice", [(40,), (17, 30), (16, 19, 21), (17, 16, 18, 17)])
def test_stencils_on_any_number_of_axes(lattice, real):
    corners = [np.random.default_rng(0).integers(0, side - TAPS + 1, 9) for side in lattice]
    stencils = Stencils(
        np.ravel_multi_index(corners, lattice), normal((len(lattice), 9, TAPS), real), lattice
    )
    matrix = np.zeros((9, *lattice))
    for row, corner, weights in zip(matrix, zip(*corners), stencils.weights.swapaxes(0, 1).astype(float)):
        row[tuple(slice(at, at + TAPS) for at in corner)] = math.prod(np.ix_(*weights))
    matrix = matrix.reshape(9, -1)
    x, y = normal((3, matrix.shape[1]), real), normal((3, 9), real)
    round_off = np.finfo(real).eps * (abs(x) @ abs(matrix.T)).max()  # of a sum of up to 16⁴ terms
    assert_close(TunedOps(2).read_stencils(stencils, x), x @ matrix.T, round_off)
    assert_round_off(TunedOps(2).add_stencils(x.copy(), stencils, y), x + y @ matrix)


@BOTH
@pytest.mark.parametrize(("size", "orders"), [(1, 1), (2, 2), (9, 5), (12, 7), (60, 4)])
def test_series_along_rings(size, orders, real):
    parts, mixing = normal((3, 2, orders, 37), real), normal((2, 2, orders), real)
    mixing[1, :, 2 * np.arange(orders) % size == 0] = 0
    expected = REFERENCE.ops.irfft_of_parts(parts.astype(float), mixing, size)
    assert_round_off(TunedOps(2).irfft_of_parts(parts, mixing, size), expected)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 processor")
def test_narrow_vectors_without_masks_or_fused_multiply_adds(tmp_path):
    """What every x86-64 processor has. Like NEON, it takes our vectors in two halves."""
    code = """
        from gpufields._backends.cpu import machine
        machine.PROCESSOR, machine.FEATURES = "generic", ""
        from backends.cpu import test_transforms as tests
        assert tests.fft.VECTOR_BYTES == 32
        for torus in (15,), (3**9,), (20, 18, 35):
            tests.test_products_of_every_kind_of_size(torus, True, "float32")
        tests.test_matrix_products((131, 300, 17), "float64")
        tests.test_interpolation_of_planes((7, 5, 19), (96, 63, 250), True, "float32")
    """
    run_python(code, PYTHONPATH=str(ROOT / "tests"), GPUFIELDS_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
def test_the_programs_for_wide_vectors_on_any_processor(tmp_path):
    """LLVM takes them in parts where it has no AVX-512."""
    code = """
        from gpufields._backends.cpu import machine
        machine._machine()
        machine.FEATURES += ",+avx512f"
        import array_api_strict, gpufields as gf
        from backends.cpu import test_transforms as tests
        from oracles import assert_close
        assert tests.fft.VECTOR_BYTES == 64
        for real in "float32", "float64":
            for torus in (512,), (3**9,), (20, 18, 35):
                tests.test_products_of_every_kind_of_size(torus, True, real)
        sampler = gf.Sampler(gf.Matern(nu=1, length=90), gf.Grid((70, 300)), method="split")
        assert_close(sampler.sample(0, 3), sampler.to(array_api_strict).sample(0, 3), 1e-11)
    """
    run_python(code, PYTHONPATH=str(ROOT / "tests"), GPUFIELDS_CACHE_DIR=str(tmp_path))
