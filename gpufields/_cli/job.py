"""From the flags to a sampler, and to the contents of the files."""

import functools
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._domains.base import Domain
from .._domains.columns import DEGREES
from .._domains.grid import Grid
from .._domains.labels import Axis
from .._io.reading.rasters import Georeference
from .._io.writing.content import Content, Index, layer_names
from .._io.writing.xarray import attributes_of, to_xarray
from .._models.base import Model
from .._samplers.conditional import BaseSampler, ConditionalSampler
from .._samplers.drawing import default_batch_size
from .._samplers.placed import variables_in
from .._samplers.sampler import Sampler
from .._samplers.unbounded import Unbounded
from .._support.arguments import checks
from .._support.arrays import to_numpy
from .._support.arrays.labelled import Labelled
from .arguments import MODEL_FLAGS, SAMPLER_FLAGS, given, single
from .coordinates import axes_of_table, check_sphere_or_plane, crs_of, z_points_down
from .data import GivenData
from .domains import frame_for, grid_of, on_sphere_if_asked, points_of
from .maps import Maps
from .models import fitted_mean, model_of, text_of
from .remarks import note
from .sources import image_of, table_of

#: The flags of `Sampler` that `Unbounded` has too.
_OF_UNBOUNDED = ("backend", "device", "dtype", "mean", "tol", "max_memory", "workers")
#: The name of the leading dimension of each map that has one.
_LEVELS = {"quantile": "level", "probability": "threshold"}


class Job:
    """All that the flags say but the fit and the plan, which may take long and are made on first use."""

    #: Where the fields are drawn, and where the files put them. There, a globe is a grid of degrees.
    domain: Domain
    grid: Domain

    def __init__(self, args: Namespace) -> None:
        self._args = args
        image = image_of(args)
        file = image or (table_of(args) if args.cell and args.data else None)
        self._frame: Georeference | None = None
        self._columns: list[str] = []
        if args.points:
            if image:
                raise ValueError("--points takes a table of --data with --columns, not a raster")
            self.domain, self._columns = points_of(args)
            self.grid = self.domain
        else:
            self._frame = frame_for(args, image)
            self.grid = grid_of(args, self._frame, file)
            self.domain = on_sphere_if_asked(args, self.grid)
        self.crs = crs_of(args, self._frame if args.like else None, image, self.grid)
        self._options = given(args, SAMPLER_FLAGS)
        if not args.data and (mean := fitted_mean(args.model)) is not None:  # data give a mean of their own
            self._options.setdefault("mean", mean)
        if args.unbounded:
            self._check_unbounded()
        elif args.corner:
            raise ValueError("--corner needs --unbounded; a grid's first point is --origin")
        if not args.fit and (args.free or args.fit_method):
            raise ValueError(f"{'--free' if args.free else '--fit-method'} needs --fit")
        self.data = GivenData(args, self.grid, file)
        sources = [self._frame.axes if self._frame else [], self.data.axes]
        sources += [axes_of_table(self._columns, self.grid.points())] if args.points else []
        check_sphere_or_plane(args, self.crs, sources)
        self.data.check_near(self.grid)
        parameters = given(args, MODEL_FLAGS)
        self._given_model = model_of(args, parameters, self.domain.space_ndim, z_points_down(sources))

    @functools.cached_property
    def model(self) -> Model:
        if not self._args.fit:
            return self._given_model
        fit = self.data.fitted(self._given_model)
        print(f"model: {text_of(fit)}", flush=True)
        return fit.model

    @functools.cached_property
    def drawer(self) -> BaseSampler | Unbounded:
        if self._args.unbounded:
            assert isinstance(self.grid, Grid)
            return Unbounded(self.model, self.grid.spacing, **self._options)
        return self.data.condition(Sampler(self.model, self.domain, **self._options))

    def outline(self, count: int | None) -> Content:
        """Enough of a content for a format to refuse it before any work."""
        shape = (*([] if count is None else [count]), *self.grid.shape)
        unread: Any = None
        return Content(shape, np.dtype("float32"), self.grid, unread, unread, {}, unread, count is not None)

    def fields(self, seed: int, count: int | None, start: int) -> Content:
        drawer = self.drawer
        if isinstance(drawer, Unbounded):
            return self._windows(drawer, seed, count, start)

        def read(index: Index) -> np.ndarray:
            first, size = (0, None) if count is None else (index[0].start, index[0].stop - index[0].start)
            return self.data.back(to_numpy(drawer.sample(seed, size, start=start + first)))

        return replace(
            self._content(read, "field", self.grid, seed, count, start), batch=default_batch_size(drawer)
        )

    def map_of(self, name: str, levels: Sequence[float]) -> Content:
        """The conditional "mean" or "variance"; or for each level, a "quantile" or a "probability"."""
        maps, dtype = self._maps, self.drawer.dtype
        if levels:
            values = maps.quantiles(levels) if name == "quantile" else maps.exceedances(levels)
        else:
            values = maps.mean() if name == "mean" else maps.variance()
        is_exact = name == "mean" and not self.data.attributes
        more: dict[str, Any] = {} if is_exact else maps.attributes
        content = self._content(
            lambda index: values[index].astype(dtype), name, self.grid, None, len(levels) or None, **more
        )
        if not levels:
            return content
        dim, labels = _LEVELS[name], [f"{level:.9g}" for level in levels]
        return replace(
            content,
            label=lambda x: content.label(x).rename(sample=dim).assign_coords({dim: list(levels)}),
            layers=functools.partial(layer_names, name, labels, variables_in(self.drawer)),
        )

    @functools.cached_property
    def _maps(self) -> Maps:
        assert isinstance(self.drawer, ConditionalSampler)
        return Maps(self.drawer, self.data)

    def _windows(self, world: Unbounded, seed: int, count: int | None, start: int) -> Content:
        assert isinstance(self.grid, Grid)
        corner = checks.per_axis(
            single(self._args.corner or [0]), "--corner", world.ndim, lambda cells, _: int(cells)
        )
        origin = np.add(self.grid.origin, world.grid(corner, self.grid.shape).origin)

        def read(index: Index) -> np.ndarray:
            which, *box = index if count is not None else (slice(0, 1), *index)
            first, sides = (
                [c + side.start for c, side in zip(corner, box)],
                [side.stop - side.start for side in box],
            )
            values = np.stack(
                [
                    to_numpy(world.window(seed, first, sides, start + k))
                    for k in range(which.start, which.stop)
                ]
            )
            return self.data.back(values[0] if count is None else values)

        grid = Grid(self.grid.shape, self.grid.spacing, origin)
        return self._content(read, "field", grid, seed, count, start, corner=" ".join(map(str, corner)))

    def _content(
        self,
        read: Callable[[Index], np.ndarray],
        name: str,
        grid: Domain,
        seed: int | None = None,
        count: int | None = None,
        start: int = 0,
        **more: Any,
    ) -> Content:
        drawer = self.drawer
        variables = variables_in(drawer)
        more |= self.data.attributes

        def label(values: np.ndarray) -> Labelled:
            return to_xarray(values, grid, sampler=drawer, seed=seed, start=start, name=name).assign_attrs(
                more
            )

        return Content(
            shape=(
                *([] if count is None else [count]),
                *([len(variables)] if variables else []),
                *grid.shape,
            ),
            dtype=drawer.dtype,
            grid=grid,
            read=read,
            label=label,
            attributes=attributes_of(drawer, seed) | more | ({"start": start} if start else {}),
            layers=functools.partial(
                layer_names, name, None if count is None else range(start, start + count), variables
            ),
            has_count=count is not None,
            crs=self.crs,
            is_map=self.crs is not None or self._frame is not None or bool(self._args.sphere),
            sources=self._sources(grid),
            columns=self._columns or (["longitude", "latitude"] if self._args.sphere else []),
            dim_names=self._dim_names,
            progress=sys.stderr.isatty(),
        )

    def _sources(self, grid: Domain) -> list[Axis]:
        """The axes of --like, which --corner may have moved."""
        axes = self._frame.axes if self._frame else []
        if self._args.sphere and not self._args.points:
            axes = axes or [Axis(name, x, {}) for name, x in zip(DEGREES, grid.axes)]
            axes = [
                x._replace(attributes=degrees | x.attributes) for x, degrees in zip(axes, DEGREES.values())
            ]
        if not isinstance(grid, Grid) or grid == self.grid:
            return axes
        return [axis._replace(coordinates=x) for axis, x in zip(axes, grid.axes)]

    @property
    def _dim_names(self) -> list[str]:
        """The names of a grid's dimensions in NetCDF and Zarr."""
        if self._frame and self._args.keep_names:
            return self._frame.dims
        return [] if self._args.points else list(self.domain.coordinate_names)

    def remark_on_names(self) -> None:
        """Say how the dimensions of NetCDF or Zarr output are named, where that may surprise."""
        if self._frame and self._frame.dims != (ours := self._dim_names):
            note(f"{', '.join(self._frame.dims)} become {', '.join(ours)}: --keep-names keeps the names")

    def _check_unbounded(self) -> None:
        refused = [name for name in self._options if name not in _OF_UNBOUNDED]
        refused += [name for name in ("data", "periodic") if getattr(self._args, name) is not None]
        if refused:
            raise ValueError(f"--{refused[0].replace('_', '-')} does not apply to --unbounded: leave one out")
