import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32
from oracles import assert_close

import gpufields as gf
from gpufields._operators.noise.threefry import box_muller, threefry

SEED, START = 0xFEDCBA9876543210, 2**32 - 1


def white(size=64, **arguments):
    return gf.Sampler(gf.Nugget(), gf.Grid(size), method="standard", **arguments)


def jax_block(key, counter):
    high, low = threefry_2x32(
        np.array(divmod(key, 2**32), "u4"), np.array(divmod(counter, 2**32), "u4")
    ).tolist()
    return high << 32 | low


def exact_pair(x0, x1):
    with mp.workdps(30):
        radius = mp.sqrt(-2 * mp.log((x0 + mp.mpf(0.5)) / 2**32))
        return [float(radius * f(mp.mpf(x1) / 2**31)) for f in (mp.cospi, mp.sinpi)]


def test_threefry_matches_the_published_vector():
    words = [np.array([w], "u4") for w in (0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3)]
    assert np.concatenate(threefry(*words)).tolist() == [0xC4923A9C, 0x483DF7A0]  # from Random123


@pytest.mark.parametrize(("dtype", "atol"), [("float32", 3e-6), ("float64", 5e-15)])
def test_the_stream_is_as_documented(backend, dtype, atol):
    """This pins the stream for good. The second field's index carries into the high word."""
    noise = gf.to_numpy(white(dtype=dtype, **backend).noise(SEED, 2, start=START))
    for field, row in enumerate(noise, START):
        blocks = [divmod(jax_block(jax_block(SEED, field), j), 2**32) for j in range(len(row) // 2)]
        assert_close(row, np.ravel([exact_pair(*block) for block in blocks]), atol)


def test_float32_is_accurate_at_both_ends_of_the_uniform():
    x0 = np.array([0, 1, 2**31, 2**32 - 2**24, 2**32 - 300, 2**32 - 1], "u4")
    pairs = np.transpose(box_muller(x0, x0[::-1], "float32"))
    assert_close(pairs, [exact_pair(a, b) for a, b in zip(x0.tolist(), x0[::-1].tolist())], 3e-6)


def test_noise_is_standard_normal_and_uncorrelated():
    sampler = white(2**18)
    noise = np.concatenate([sampler.noise(0, 2), sampler.noise(1, 2)])
    assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    shifted = np.vstack([noise[:, 1:], noise[:1, :-1], noise[:1, :-1] ** 2])
    assert_close(np.corrcoef(shifted), np.eye(6), 4.5 / 2**9)
    assert_close(white(2**18, dtype="float32").noise(0, 2), noise[:2], 3e-6)


def test_kinds_of_seed(backend):
    sampler = white(**backend)
    for seed in np.uint64(7), jax.random.key(7), jax.random.PRNGKey(7):
        assert_close(sampler.noise(seed), sampler.noise(7), 0)
    assert_close(sampler.noise(np.random.SeedSequence(1)), sampler.noise(np.random.SeedSequence(1)), 0)
    generator = np.random.default_rng(1)
    assert_close(sampler.noise(generator), sampler.noise(np.random.default_rng(1)), 0)
    seeds = [None, None, generator, generator, 0, 2**32, 2**64 - 1, jax.random.key(0, impl="rbg")]
    assert len({gf.to_numpy(sampler.noise(seed))[0] for seed in seeds}) == len(seeds)


def test_no_global_state_is_touched():
    before = np.random.get_state()[1].copy()
    white().sample()
    assert (np.random.get_state()[1] == before).all()


def test_round_off_does_not_add_up_at_the_first_point(backend):
    single, double = (white(2**19, dtype=dtype, **backend).sample(0) for dtype in ("float32", "float64"))
    assert_close(single, double, 3e-6)
