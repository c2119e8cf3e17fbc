"""What plain and conditional samplers share: turning seeds and noise into fields."""

from __future__ import annotations

from collections.abc import Iterator

from .._models.base import Model, Variables, variables_of
from .._operators.algebra import covariance_matrix, transposed
from .._operators.noise.seeds import key_of
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Integer, Seed, Sharding
from .._support.arrays import Array, LibraryArray, to_numpy
from . import compiling
from .dask import lazy_fields
from .drawing import Drawer


class BaseSampler(Drawer):
    """Draws from one law. A subclass also sets `_model`."""

    _model: Model

    @property
    def model(self) -> Model:
        """The covariance model."""
        self._require_original()
        return self._model

    @property
    def variables(self) -> Variables:
        """The names of several variables, or else their numbers. It is empty for a model of one."""
        return variables_of(self.model) or tuple(range(sum(self._held_map.variables)))

    @compiling.one_operation(compiling.fields_of_seed)
    def sample(
        self,
        seed: Seed = None,
        count: int | None = None,
        *,
        start: Integer = 0,
        sharding: Sharding | None = None,
        out: Array | None = None,
    ) -> LibraryArray:
        """Draw one field, or fields `start .. start + count - 1` of the seed's stream.

        Parameters
        ----------
        seed : int, JAX key, a Generator of NumPy or PyTorch, numpy.random.SeedSequence or None
            An int must be below 2**64. A `Generator` advances. `None` takes fresh entropy, or with
            PyTorch its default generator.
        count : int, optional
            If given, the result has a leading axis of that length.
        start : int
            The index of the first field.
        sharding : jax.sharding.NamedSharding, optional
            How to spread the `count` fields over devices; by default, the sampler's own.
        out : array, optional
            Where to write the fields, which is then returned. It must be contiguous, and have the result's
            shape, dtype and device. Not for JAX.

        Returns
        -------
        array
            On the sampler's device, with shape `grid.shape` or `(count, *grid.shape)`. Several variables
            have an axis before the grid's.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> fields = sampler.sample(seed=0, count=4)
        >>> fields.shape, bool((fields[3] == sampler.sample(seed=0, start=3)).all())
        ((4, 30, 20), True)
        """
        if sharding is not None and count is None:
            raise ValueError("sharding spreads a batch over devices: give count as well")
        if sharding is None and count is not None:
            sharding = self._resources.sharding
        stream = self._stream(seed, start, count)
        return self._draw(
            self._map, stream, self.shape if count is None else (stream.count, *self.shape), sharding, out
        )

    def batches(
        self,
        seed: Seed,
        count: int,
        batch_size: int | None = None,
        *,
        start: int = 0,
        out: Array | None = None,
    ) -> Iterator[LibraryArray]:
        """Yield the fields of `sample(seed, count, start=start)` in batches, so that memory stays bounded.

        Parameters
        ----------
        seed, count, start
            As for `sample`.
        batch_size : int, optional
            Fields in each batch but the last. By default what `out` holds, or else about 128 MiB of them.
        out : array of shape `(batch_size, *grid.shape)`, optional
            As for `sample`. Each batch is a view of it, and so is overwritten by the next.

        Returns
        -------
        iterator of arrays
            Each with shape `(fields, *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> [len(batch) for batch in sampler.batches(seed=0, count=10, batch_size=4)]
        [4, 4, 2]
        """

        def draw(key: Seed, run: slice, first: int, out: Array | None) -> LibraryArray:
            return self.sample(key, run.stop - run.start, start=first, out=out)

        return self._batches(seed, count, batch_size, start, out, draw)

    @compiling.one_operation(compiling.fields_of_noise)
    def from_noise(self, xi: ArrayLike) -> LibraryArray:
        """Turn noise into fields. The map is affine, and in JAX and PyTorch it is differentiable.

        Parameters
        ----------
        xi : array of shape (..., noise_size)
            Standard normals give fields of the sampler's law. They are cast to the sampler's dtype.

        Returns
        -------
        array
            With shape `(..., *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> field = sampler.from_noise(sampler.noise(seed=0))
        >>> bool(abs(field - sampler.sample(seed=0)).max() < 1e-12)
        True
        """
        noise = self._checked_noise(xi)
        leading = tuple(noise.shape[:-1])
        return self._draw(self._map, self._given(noise, leading), (*leading, *self.shape))

    @compiling.one_operation(compiling.noise_of_fields)
    def adjoint(self, x: ArrayLike) -> LibraryArray:
        """The transpose of the map from noise: `Aᵀ x`, where a field is `mean + A @ noise`.

        It is the gradient, in the noise, of the sum of `x` times the field.

        Parameters
        ----------
        x : array of shape `(..., *shape)`
            It is cast to the sampler's dtype.

        Returns
        -------
        array
            With shape `(..., noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> xi, x = sampler.noise(seed=0), sampler.sample(seed=1)
        >>> bool(abs((sampler.from_noise(xi) * x).sum() - xi @ sampler.adjoint(x)) < 1e-9)
        True
        """
        rows = self._checked_fields(x)
        return self._product(transposed, self._map, rows, tuple(rows.shape[:-1]))

    @compiling.one_operation(compiling.fields_of_fields)
    def covary(self, x: ArrayLike) -> LibraryArray:
        """The covariance matrix of the fields, times `x`. That matrix is `A Aᵀ`, and is never formed.

        Parameters
        ----------
        x : array of shape `(..., *shape)`
            It is cast to the sampler's dtype.

        Returns
        -------
        array
            With the shape of `x`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Sampler(gf.Spherical(length=2), gf.Grid(4)).covary([0, 1, 0, 0]).round(4)[:3]
        array([0.3125, 1.    , 0.3125])
        """
        rows = self._checked_fields(x)
        return self._product(covariance_matrix, self._map, rows, tuple(rows.shape[:-1]))

    def to_dask(self, seed: Seed, count: int, batch_size: int | None = None) -> LibraryArray:
        """The fields of `sample(seed, count)`, to be drawn when and where they are needed.

        Parameters
        ----------
        seed, count
            As for `sample`.
        batch_size : int, optional
            Fields in a chunk. By default, about 128 MiB of them.

        Returns
        -------
        dask.array.Array
            Its chunks are NumPy arrays, whatever the back end. It needs the `[dask]` extra.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> sampler.to_dask(seed=0, count=10, batch_size=4).chunks
        ((4, 4, 2), (30,), (20,))
        """
        count, key = checks.integer(count, "count"), to_numpy(key_of(self._ops, seed))
        return lazy_fields(self, key, count, self._batch_size(batch_size), {})

    def _variables(self) -> Variables:
        return self.variables
