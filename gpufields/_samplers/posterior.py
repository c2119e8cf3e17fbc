"""The base class through which a `ConditionalSampler` draws. Its kriging maps are in `kriged_maps.py`.

The *field map* turns noise into an unconditional field, and adds the kriging prediction of the residuals,
which are the data minus that field's values at the data. The values may be a batch of data sets, one per
row, and each row then gives one field. Undocumented private methods override hooks of `Drawer`.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Never, cast

import numpy as np

from .._backends.maps import FieldMap
from .._data.conditioning.accuracy import posterior_map
from .._data.conditioning.kriged import Conditioned
from .._data.conditioning.kriging import Kriging
from .._embedding.report import Report
from .._operators.noise.stream import Source, Stream
from .._operators.operator import Operator
from .._support.arguments import checks
from .._support.arguments.types import Integer, Seed, Sharding
from .._support.arrays import Array, Shape, is_traced, itemsize
from .._support.arrays.parameters import is_live
from .._support.arrays.tree import arrays
from .._support.machine import threads
from .._support.machine.progress import ticking
from .data import Data
from .drawing import Drawer
from .holding import AnyDomain

#: A posterior draws from its seed XOR `noise_stream * _STREAM_STRIDE`. This is 2**64 over the golden ratio.
_STREAM_STRIDE = 0x9E3779B97F4A7C15
#: The name of a hidden `Drawer` parameter that gives each field's row in a batch of values.
_ROWS = "rows of values"


class Posterior(Drawer[AnyDomain, Never]):
    """A `Drawer` of conditional fields. If `Kriging.is_deferred`, the field map is built on first use."""

    _progress = _is_plain = False
    #: The attributes that JAX treats as fixed structure, and copies when it rebuilds the sampler.
    _static = (*Drawer._static, "_shape", "_dtype", "_batch_shape")  # noqa: SLF001

    def __init__(self, data: Data, progress: bool, kriging: Kriging | None = None) -> None:
        self._progress = checks.flag(progress, "progress")
        data.check()  # before any costly work
        self._kriging = kriging or data.kriging(self._progress)
        self._data, prior = replace(data, layout=self._kriging.layout), data.prior
        self._model, self._grid, self._shape, self._dtype = prior.model, prior.grid, prior.shape, prior.dtype
        self._resources, self._has_mean, given_mean = data.prior_settings
        self._batch_shape, self._report = data.batch_shape, prior.report
        #: True if neither the values nor the mean is traced or a PyTorch parameter. The kriging mean may then
        #: be computed in NumPy.
        self._is_plain = not any(is_traced(x) or is_live(x) for x in (*data.values, given_mean))
        if self._kriging.is_deferred and self._is_plain:
            with self._resources.setting_up():
                self._kriging.check_anchor(data.field_map.mean, data.values)
            self._handle = self._resources.backend.handle_for(self, data.field_map.dtype, ())
            return
        held = self._new_map()
        if live := list(filter(is_live, data.values)):
            held = replace(
                held, values=tuple(x if is_live(x) else y for x, y in zip(data.values, held.values))
            )
        self._hold_map(held, live, copied=[given_mean])

    @functools.cached_property
    def _held_map(self) -> Conditioned:  # type: ignore[override]
        """The stored field map. `_map` is this map with the current values of any PyTorch parameters."""
        return self._new_map()

    def _new_map(self) -> Conditioned:
        """Finish the set-up for draws if it was deferred, and build the field map for these values."""
        with self._resources.setting_up():
            _ = self._kriging.blank  # the posterior for values of 0, which is built on first use
        with self._ops.scope(), threads.limited(self._resources.workers), self._ticking():
            held = posterior_map(self._kriging, self._data.field_map.mean, self._data.values)
            self._ops.settle()
        return held

    @property
    def shape(self) -> Shape:
        """The shape of one field: the grid's, after an axis for the variables if there are several."""
        return tuple(self._shape)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the fields."""
        return np.dtype(self._dtype)

    @functools.cached_property
    def report(self) -> Report:
        """A summary of the plan: its method, torus, covariance error bound and memory use."""
        self._require_original()
        held = self._held_map
        return replace(
            self._kriging.report,
            details=self._kriging.details,
            snap_distance=self._data.snap_distance,
            memory=sum(math.prod(np.shape(x)) for x in arrays(held)) * itemsize(held.dtype),
            work_memory=held.work_bytes(self._resources.backend, Stream.of(0, 1, held.dtype)),
        )

    # Batches of values

    def _checked_parameters(self, parameters: Mapping[str, object]) -> dict[str, Array]:
        super()._checked_parameters({name: x for name, x in parameters.items() if name != _ROWS})
        if not self._batch_shape:
            return {}
        return {_ROWS: np.asarray(parameters.get(_ROWS, np.arange(self._batch_shape[0])), int)}

    def _for_batch(self, given: Mapping[str, object], count: int | None) -> tuple[dict[str, Array], Shape]:
        if self._batch_shape and _ROWS not in given and count not in (None, *self._batch_shape):
            raise ValueError(
                f"count={count}, but the values have {self._batch_shape[0]} rows and each gives one field: "
                "leave count out, and draw again with another start or seed for more"
            )
        return super()._for_batch(given, count)

    def _map_for(self, parameters: dict[str, Array], leading: Shape) -> FieldMap:
        field_map, ops = cast(Conditioned, self._map), self._ops
        if not parameters:
            return field_map
        rows, (count,) = np.broadcast_to(np.asarray(parameters[_ROWS]), leading).ravel(), self._batch_shape
        if np.array_equal(rows, np.arange(count)):
            return field_map
        with ops.scope():
            return field_map.picked(lambda x: ops.xp.take(x, ops.indices(rows, count), axis=0))

    def _applied(
        self,
        rows: Array,
        name: str,
        given: Mapping[str, object],
        product: Callable[[Operator], Operator] | None = None,
    ) -> Array:
        """Apply the map to `rows`, which is the user's argument called `name`.

        A `product` is given for `adjoint` and `covary`. Those ignore the values, so any data set will do.
        """
        return super()._applied(rows, name, {**given, _ROWS: 0} if product else given, product)

    # Drawing

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        """A stream of normals that is independent of the prior's stream for the same seed.

        Otherwise, conditioning on part of a prior field and drawing with its seed would return that field.
        """
        stream = super()._stream(seed, start, count)
        mask = Stream.of(self._held_map.noise_stream * _STREAM_STRIDE % 2**64, 1, stream.dtype).state
        return replace(stream, state=stream.state ^ mask)

    def _draw(
        self,
        field_map: FieldMap,
        source: Source,
        shape: Shape,
        sharding: Sharding | None = None,
        out: Array | None = None,
    ) -> Array:
        """Draw, and raise if conjugate gradients failed. A compiled loop can only mark that with NaN."""
        with self._ticking():
            result = super()._draw(field_map, source, shape, sharding, out)
        if solver := self._held_map.operator.solver:
            solver.check(self._ops, result, None if isinstance(source, Stream) else source.xi)
        return result

    def _ticking(self) -> contextlib.AbstractContextManager[object]:
        """A context that shows the solver's steps in a progress bar, if the user asked for one."""
        return ticking("solver", self._progress and not self._ops.traces)

    def _on_device(self, x: Array) -> Array:
        return self._ops.asarray(x, self._data.field_map.dtype)

    def _with_live_values(self, field_map: FieldMap) -> FieldMap:
        """Reread the values that are PyTorch parameters, which an optimiser may have changed."""
        assert isinstance(field_map, Conditioned)
        return replace(
            field_map, values=tuple(self._ops.asarray(x, field_map.dtype) for x in field_map.values)
        )
