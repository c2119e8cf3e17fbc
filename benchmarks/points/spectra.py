"""An angular spectrum with degrees up to 720 on a 0.25° globe in float32, beside ducc0's synthesis.

python -m benchmarks.points.spectra
"""

import sys

import numpy as np

import gpufields as gf
from gpufields._support.machine import threads

from ..timing import Target, in_turns, judge, peak_bytes, timed

LMAX, BATCH = 720, 16
GLOBE = gf.Globe(np.arange(0, 360, 0.25), np.linspace(90, -90, 721))
MODEL = gf.AngularSpectrum(1 / (1.0 + np.arange(LMAX + 1)) ** 2)


def by_ducc0(coefficients: np.ndarray, workers: int) -> np.ndarray:
    import ducc0

    nphi, ntheta = GLOBE.shape
    return ducc0.sht.synthesis_2d(
        alm=coefficients, spin=0, lmax=LMAX, geometry="CC", ntheta=ntheta, nphi=nphi, nthreads=workers
    )[0]


def complex_coefficients(xi: np.ndarray) -> np.ndarray:
    """The coefficients of a field's noise as ducc0 takes them: by order, with the Condon-Shortley sign."""
    m, degree = np.triu_indices(LMAX + 1)
    cosine, sine = xi[degree * (degree + 1) + m], xi[degree * (degree + 1) - m]
    values = np.where(m, (-1.0) ** m * (cosine - 1j * sine) / np.sqrt(2), cosine)
    return (np.sqrt(MODEL.power[degree]) * values).astype(np.complex64)[None]


def main() -> int:
    _, set_up = timed(lambda: gf.Sampler(MODEL, GLOBE, dtype="float32"))
    targets = [Target("Set-up, s", set_up, "≤", 10), Target("Its peak, GB", peak_bytes() / 1e9, "≤", 1.5)]
    print("| Threads | Per field of a batch, ms | A single field, ms | ducc0, ms |\n|--:|--:|--:|--:|")
    for workers in sorted({1, threads.allowed()}):
        sampler = gf.Sampler(MODEL, GLOBE, dtype="float32", workers=workers)
        coefficients = complex_coefficients(sampler.noise(0))
        np.testing.assert_allclose(sampler.sample(0).T, by_ducc0(coefficients, workers), atol=1e-4)
        batch, single, peer = in_turns(
            {
                "batch": lambda sampler=sampler: sampler.sample(0, BATCH),
                "single": lambda sampler=sampler: sampler.sample(0),
                "ducc0": lambda x=coefficients, n=workers: [by_ducc0(x, n) for _ in range(BATCH)],
            },
            rounds=12,
        ).values()
        print(f"| {workers} | {1e3 * batch / BATCH:.1f} | {1e3 * single:.1f} | {1e3 * peer / BATCH:.1f} |")
        targets.append(Target(f"A batch on {workers} thread(s): speed over ducc0", peer / batch, "≥", 1))
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
