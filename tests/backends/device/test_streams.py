"""Streams and CUDA graphs, under CuPy and PyTorch."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from backends.device.gpus import IS_REHEARSAL, assert_near, on
from operators.test_adjoint import PLANS

import gpufields as gf

on_both = on(["cupy", "torch"], ("fused", "cufft"))
#: A draw of this size keeps a GPU busy for longer than the host takes to queue the next.
SIDE, COUNT = (24, 2) if IS_REHEARSAL else (1000, 32)
MODEL, GRID = gf.Exponential(length=SIDE / 10), gf.Grid((SIDE, SIDE))


def keep_busy(ballast):
    """Queue enough work on the current stream that whatever follows starts long after it was queued."""
    for _ in range(3 if IS_REHEARSAL else 2000):
        ballast += 1


@on_both
def test_a_draw_keeps_its_place_in_the_current_stream(gpu):
    sampler, plain = gf.Sampler(MODEL, GRID, **gpu.float32), gf.Sampler(MODEL, GRID)
    noise, ballast = gpu.put(plain.noise(1, 2)), gpu.put(np.zeros((COUNT, SIDE, SIDE)))
    late = noise * np.nan
    sampler.from_noise(noise)  # a first draw synchronises, which would hide a wrong stream
    gpu.synchronise()
    with gpu.new_stream():
        keep_busy(ballast)
        late[...] = noise
        doubled = 2 * sampler.from_noise(late)
    gpu.synchronise()
    assert_near(doubled, 2 * plain.sample(1, 2), 2e-5)


@on_both
@pytest.mark.parametrize("threads", [1, 3])
def test_streams_share_a_sampler(threads, gpu):
    sampler = gf.Sampler(MODEL, GRID, **gpu.float32)
    expected = [sampler.sample(seed, COUNT) for seed in range(6)]
    streams = [gpu.new_stream() for _ in expected]
    gpu.synchronise()

    def draw(seed):
        with streams[seed]:
            return [sampler.sample(seed, COUNT) for _ in range(2)][-1]

    with ThreadPoolExecutor(threads) as pool:
        results = list(pool.map(draw, range(6)))
        gpu.synchronise()
    assert all(abs(result - alone).max() < 1e-4 for result, alone in zip(results, expected))


@on_both
@pytest.mark.parametrize("name", ["standard", "split", "given data", "clusters of points", "family"])
def test_a_graph_replays_a_draw_and_spares_later_arrays(name, gpu):
    (sampler, parameters), (plain, _) = PLANS[name](**gpu.float32), PLANS[name]()
    draw = partial(sampler.sample, 4, 2, **parameters)
    with gpu.new_stream():
        draw()
        gpu.synchronise()
        fields, replay = gpu.captured(draw)
        # Arrays of every size take up any block that the capture gave back to the pool.
        later = [gpu.put(np.full(2**power, 7.0)) for power in range(19, 6, -1) for _ in range(8)]
        for _ in range(2):
            fields[...] = np.nan
            replay()
            gpu.synchronise()
            assert_near(fields, plain.sample(4, 2, **parameters), 1e-4)
        assert [len(array) for array in later if (gf.to_numpy(array) != 7).any()] == []
