"""Converts the user's `seed` and `start` arguments to a `Stream` of normals.

A seed may be an integer, `None`, a NumPy `Generator` or `SeedSequence`, a PyTorch generator or a JAX key.
Each becomes 64 bits, held as two uint32 *words*. A *traced* value is a JAX tracer, as under `jit` or `vmap`.
"""

import secrets
import sys
from typing import Any

import numpy as np

from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, Precision, is_traced, library, namespace
from ..._support.arrays.libraries import is_replayed, jax_key_words, refuse_torch_tracers
from ..._support.arrays.ops import ArrayOps
from .stream import Stream, words
from .threefry import threefry


def open_stream(ops: ArrayOps, seed: object, start: object, count: int, dtype: Precision) -> Stream:
    """Check the user's arguments, and return the noise of fields `start .. start + count - 1` of the seed."""
    if type(seed) is type(start) is int and 0 <= seed < 2**64 and 0 <= start < 2**64 - count:
        return Stream.of(seed, count, dtype, start)  # the usual case skips the slower checks below
    if not is_traced(start) and checks.integer(start, "start") + count > 2**64:
        raise ValueError(f"start + count must be at most 2**64, with count={count}: use a smaller start")
    parts: list[LibraryArray] = [key_of(ops, seed), _integer_words(start, "start")]
    traced = [part for part in parts if is_traced(part)]
    if traced and not ops.traces:
        raise TypeError(f"the {ops.name} back end cannot take a traced seed or start: use backend='jax'")
    if not traced:
        return Stream(np.concatenate(parts), count, dtype)
    # Under `vmap` over an explicit mesh, JAX cannot concatenate a batch with a constant, but it can add them.
    zeros = 0 * traced[0]
    return Stream(namespace(zeros).concat([zeros + part for part in parts]), count, dtype)


def key_of(ops: ArrayOps, seed: Any) -> LibraryArray:
    """Return the two words of a seed. A generator is advanced by drawing them.

    `None` means PyTorch's default generator on the PyTorch back end, and fresh entropy on the others.
    """
    if seed is None and ops.name == "torch":
        seed = sys.modules["torch"].default_generator  # checkpointing restores it for the second pass
    is_from_torch = library(seed) == "torch" and hasattr(seed, "initial_seed")
    if (seed is None or is_from_torch or isinstance(seed, np.random.Generator)) and is_replayed():
        raise ValueError(
            "under jit, vmap or another tracer, seed=None or a Generator would be drawn once and then "
            "repeated: pass a JAX key with backend='jax', or an integer for a field that stays the same"
        )
    if seed is None or isinstance(seed, np.random.Generator):
        refuse_torch_tracers()
        return words(secrets.randbits(64) if seed is None else int(seed.integers(2**64, dtype=np.uint64)))
    if isinstance(seed, np.random.SeedSequence):
        return seed.generate_state(2, np.uint32)
    if is_from_torch:
        refuse_torch_tracers()
        drawn = sys.modules["torch"].randint(2**32, (2,), generator=seed, device=seed.device)
        try:
            return np.array([int(word) for word in drawn], np.uint32)  # .numpy() fails within torch.func
        except RuntimeError as error:
            raise ValueError(
                "vmap cannot give each entry a seed of its own: draw a batch with count= outside, and map "
                "over its fields"
            ) from error
    if library(seed) == "jax":
        seed = jax_key_words(seed)
    if getattr(seed, "ndim", 0) == 0:
        return _integer_words(seed, "seed")
    if seed.dtype != np.uint32 or seed.shape not in ((2,), (4,)):
        raise TypeError(
            f"seed must be one integer or one JAX key, got an array of shape {seed.shape}: "
            "use count= for many fields, or jax.vmap over keys"
        )
    if seed.shape == (4,):  # a key of JAX's "rbg" generator, which is hashed to two words
        return namespace(seed).concat(threefry(seed[:1], seed[1:2], seed[2:3], seed[3:]))
    return seed


def _integer_words(value: Any, name: str) -> Array:
    """Return the high and low words of the integer argument called `name`, which may be traced."""
    if not is_traced(value):
        number = checks.integer(value, name)
        if number >= 2**64:
            raise ValueError(
                f"{name} must be below 2**64, got a number of {number.bit_length()} bits. "
                "For a seed with more entropy, pass a numpy.random.SeedSequence."
            )
        return words(number)
    xp = namespace(value)
    if value.ndim or not xp.isdtype(value.dtype, "integral"):
        raise TypeError(f"{name} must be one integer, got {value.dtype} of shape {value.shape}")
    high = value >> 32 if value.dtype.itemsize == 8 else 0 * value
    return xp.astype(xp.stack([high, value]), xp.uint32)
