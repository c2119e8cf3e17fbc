"""From the flags to a sampler, and to the contents of the files."""

import functools
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import Grid, Sampler, Unbounded, to_numpy
from .._domains.columns import DEGREES, bare_name, is_longitude
from .._domains.labels import Axis
from .._io.reading.rasters import frame_of
from .._io.writing.content import Content, Index
from .._io.writing.crs import agreed_crs
from .._io.writing.xarray import attributes_of
from .._samplers.drawing import default_batch_size
from .._samplers.placed import variables_in
from .._support.arguments import checks
from . import domains, maps
from .arguments import MODEL_FLAGS, SAMPLER_FLAGS, given, single
from .data import Data, read_data
from .models import MODELS, fitted_value, model_of, text_of
from .varying import read_maps, varied

#: The name of the leading dimension of each map that has one.
_LEVEL_DIMS = {"quantile": "level", "probability": "threshold"}


class Job:
    """All that the flags say but the fit and the plan, which may take long and are made on first use."""

    #: Where the fields are drawn, and where the files put them: there, a globe is a grid of degrees.
    #: A fit to a table has neither.
    domain: Any = None
    grid: Any = None

    def __init__(self, args: Namespace) -> None:
        self._args, self._columns = args, list[str]()
        file = read_data(args) if args.data else None
        like = frame_of(args.like, args.dims, "--like") if args.like else None
        own = getattr(file, "frame", None)
        #: The georeference that the grid is taken from, if any.
        self.frame = like or (None if args.shape or args.cell else own)
        labels = [frame.axes for frame in (like, own) if frame]
        if args.points:
            self.grid, self._columns = domains.points_of(args)
            self.domain = self.grid
            labels.append([Axis(name, x, {}) for name, x in zip(self._columns, self.grid.points().T)])
        elif args.command != "fit" or args.is_raster:
            self.grid = domains.grid_of(args, self.frame, file)
            self.domain = domains.on_sphere_if_asked(args, self.grid)
        systems = {"--crs": args.crs, "--like": like and like.crs, "--data": own and own.crs}
        self.crs = agreed_crs(systems, self.grid)
        self.data = Data(args, file, self.grid) if file else None
        if self.data and not args.is_raster:
            columns = domains.data_columns(args)
            if self.grid and len(columns) != (ndim := len(self.grid.coordinate_names)):
                raise ValueError(
                    f"--columns must name {ndim} coordinate(s), as the grid has, and then the value. The "
                    "command takes several variables only as the bands of a raster"
                )
            labels.append([Axis(name, x, {}) for name, x in zip(columns, self.data.points.T)])
        _check_sphere_or_plane(args, self.crs, labels)
        if self.data and self.grid and not (args.is_raster or args.points):
            self.data.check_near()
        without_data = maps.EXPONENTIAL if args.log else maps.Transform()
        self.transform = self.data.transform if self.data else without_data
        ndim = self.domain.space_ndim if self.domain else len(args.columns) - 1
        varying, parameters = read_maps(args, self.grid, self.crs), given(args, MODEL_FLAGS)
        if args.model in MODELS:  # a map's largest value stands in for its flag
            parameters |= {
                name: np.max(x, tuple(range(-ndim, 0))).tolist()
                for name, x in varying.items()
                if name in MODEL_FLAGS
            }
        model = model_of(args, parameters, ndim, _z_points_down(labels))
        self.model = varied(model, varying) if varying else model

    @functools.cached_property
    def sampler(self) -> Any:
        args, model, options = self._args, self.model, given(self._args, SAMPLER_FLAGS)
        if not self.data:  # data give a mean of their own
            if (mean := fitted_value(args.model, "mean")) is not None:
                options.setdefault("mean", mean)
            if args.unbounded:
                return Unbounded(model, self.grid.spacing, **options)
            return Sampler(model, self.domain, **options)
        if args.fit:
            print(f"model: {text_of(fit := self.data.fitted(model))}", flush=True)
            model = fit.model
        return self.data.condition(Sampler(model, self.domain, **options))

    def outline(self, name: str, levels: Sequence[float]) -> Content:
        """The content of "field" or of a map, as far as it is known before the fit and the plan."""
        args = self._args
        samples = Axis(_LEVEL_DIMS[name], np.array(levels), {}) if levels else None
        if name == "field" and args.count is not None:
            indices: Any = range(args.start, args.start + args.count)
            samples = Axis("sample", indices, {})
        sources, names = self.frame.axes if self.frame else [], self._columns
        if args.sphere and not args.points:
            names = list(DEGREES)
            sources = sources or [Axis(name, x, {}) for name, x in zip(names, self.grid.axes)]
            sources = [x._replace(attributes=DEGREES[k] | x.attributes) for k, x in zip(names, sources)]
        return Content(
            self.grid,
            np.dtype("float32"),
            np.asarray,  # never called
            name,
            {},
            samples,
            labels=[f"{level:.9g}" for level in levels],
            crs=self.crs,
            is_map=bool(self.crs or self.frame or args.sphere),
            sources=sources,
            coordinate_names=self.frame.dims if self.frame and args.keep_names else names,
            progress=sys.stderr.isatty(),
        )

    def completed(self, outline: Content, read: Any, seed: int | None, attributes: dict[str, Any]) -> Content:
        """The outline with its values, and with what the sampler tells of them."""
        sampler, start = self.sampler, 0 if seed is None else self._args.start
        attributes = {**attributes_of(sampler, seed, start=start), **attributes, **self.transform.attributes}
        variables = variables_in(sampler)
        return replace(outline, read=read, dtype=sampler.dtype, variables=variables, attributes=attributes)

    def fields(self, outline: Content, seed: int) -> Content:
        """The fields of the seed, which are drawn as they are read."""
        sampler, start, back = self.sampler, self._args.start, self.transform.back

        def draw(index: Index) -> np.ndarray:
            first, count = (index[0].start, index[0].stop - index[0].start) if outline.samples else (0, None)
            return back(to_numpy(sampler.sample(seed, count, start=start + first)))

        def draw_windows(index: Index) -> np.ndarray:
            which, *box = index if outline.samples else (slice(0, 1), *index)
            first, sides = [c + x.start for c, x in zip(corner, box)], [x.stop - x.start for x in box]
            windows = [sampler.window(seed, first, sides, start + k) for k in range(which.start, which.stop)]
            return back(np.stack(list(map(to_numpy, windows))) if outline.samples else to_numpy(windows[0]))

        if not self._args.unbounded:
            return replace(self.completed(outline, draw, seed, {}), batch=default_batch_size(sampler))
        corner = checks.per_axis(single(self._args.corner or [0]), "--corner", sampler.ndim, lambda x, _: x)
        if any(corner):
            shift = sampler.grid(corner, self.grid.shape).origin
            grid = Grid(self.grid.shape, self.grid.spacing, np.add(self.grid.origin, shift))
            sources = [axis._replace(coordinates=x) for axis, x in zip(outline.sources, grid.axes)]
            outline = replace(outline, domain=grid, sources=sources)
        return self.completed(outline, draw_windows, seed, {"corner": " ".join(map(str, corner))})


def _check_sphere_or_plane(args: Namespace, crs: Any, labels: list[list[Axis]]) -> None:
    """Degrees need --sphere or --plane, since the choice sets the units of the model's lengths.

    `labels` has the axes of each input file, as that labels them.
    """
    if crs and args.sphere and not crs.is_geographic:
        raise ValueError(f"--sphere needs longitudes and latitudes, but {crs.name} is projected: omit it")
    has_longitudes = any(
        is_longitude(x.name) or x.attributes.get("units") == "degrees_east" for axes in labels for x in axes
    )
    if (has_longitudes or (crs and crs.is_geographic)) and not (args.sphere or args.plane):
        raise ValueError(
            "the coordinates are longitudes and latitudes, and are never projected. Give --sphere for true "
            "distances, with lengths in km; or --plane to take them as plane coordinates, in their own units"
        )


def _z_points_down(labels: list[list[Axis]]) -> bool:
    """As the CF attribute `positive` says; or else if the third axis is a depth whose values are positive."""
    for z in (axes[2] for axes in labels if len(axes) == 3):
        if "positive" in z.attributes:
            return str(z.attributes["positive"]).lower() == "down"
        if bare_name(z.name) == "depth":
            return bool(z.coordinates.mean() > 0)
    return False
