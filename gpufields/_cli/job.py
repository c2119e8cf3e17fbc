"""`Job` turns the flags into a domain, data, a model, a sampler and the contents of the output files."""

import functools
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import Sampler, Unbounded, to_numpy
from .._domains.columns import DEGREES, bare_name, is_longitude
from .._domains.labels import Axis
from .._io.reading.rasters import georeference_of
from .._io.writing.content import Content, Index
from .._io.writing.crs import agreed_crs
from .._io.writing.xarray import provenance_attributes
from .._models.base import variables_of
from .._samplers.drawing import default_batch_size
from .._samplers.placed import variables_in
from .._support.arguments import checks
from . import domains, maps
from .arguments import MODEL_FLAGS, SAMPLER_FLAGS, given_flags, unwrap_single
from .data import Data, read_data
from .models import MODELS, fit_as_text, fitted_value, model_from_flags
from .varying import read_parameter_maps, with_varying_parameters

#: The name of the leading dimension of a quantile map and of an exceedance probability map.
_LEVEL_DIMS = {"quantile": "level", "probability": "threshold"}


class Job:
    """The inputs of one run of `sample`, `plan` or `fit`.

    The constructor reads the files and checks the flags. Fitting and planning may take long, so they wait
    until `sampler` is first used.
    """

    #: The domain on which fields are drawn, or `None` when only fitting to a table.
    domain: Any = None
    #: The domain as files record it. It differs from `domain` only for a globe, which is a `Grid` in degrees.
    grid: Any = None

    def __init__(self, args: Namespace) -> None:
        self._args, self._columns = args, list[str]()
        file = read_data(args) if args.data else None
        like = georeference_of(args.like, args.dims, "--like") if args.like else None
        of_data = getattr(file, "georeference", None)  # only a raster has one
        #: The georeference that the grid is taken from, if any.
        self.georeference = like or (None if args.shape or args.cell else of_data)
        input_axes = [each.axes for each in (like, of_data) if each]
        if args.points:
            self.grid, self._columns = domains.read_points(args)
            self.domain = self.grid
            input_axes.append([Axis(name, x, {}) for name, x in zip(self._columns, self.grid.points().T)])
        elif args.command != "fit" or args.is_raster:
            self.grid = domains.grid_from_flags(args, self.georeference, file)
            self.domain = domains.on_sphere_if_asked(args, self.grid)
        systems = {
            "--crs": args.crs,
            "--like": like and like.crs,
            "--data": of_data and of_data.crs,
        }
        self.crs = agreed_crs(systems, self.grid)
        self.data = Data(args, file, self.grid) if file else None
        if self.data and not args.is_raster:
            columns = domains.data_columns(args)
            if self.grid and len(columns) != (ndim := len(self.grid.coordinate_names)):
                raise ValueError(
                    f"--columns must name {ndim} coordinate(s), as the grid has, and then the value. The "
                    "command takes several variables only as the bands of a raster"
                )
            input_axes.append([Axis(name, x, {}) for name, x in zip(columns, self.data.points.T)])
        _check_sphere_or_plane(args, self.crs, input_axes)
        if self.data and self.grid and not (args.is_raster or args.points):
            self.data.check_near()
        without_data = maps.EXPONENTIAL if args.log else maps.Transform()
        self.transform = self.data.transform if self.data else without_data
        ndim = self.domain.space_ndim if self.domain else len(args.columns) - 1
        varying, parameters = read_parameter_maps(args, self.grid, self.crs), given_flags(args, MODEL_FLAGS)
        if args.model in MODELS:
            # The maximum of a --vary map is a placeholder for its flag, until the map replaces it below.
            parameters |= {
                name: np.max(x, tuple(range(-ndim, 0))).tolist()
                for name, x in varying.items()
                if name in MODEL_FLAGS
            }
        model = model_from_flags(args, parameters, ndim, _z_points_down(input_axes))
        self.model = with_varying_parameters(model, varying) if varying else model
        if self.data:
            self.data.check_variables(len(variables_of(self.model) or ()))

    @functools.cached_property
    def sampler(self) -> Any:
        """The sampler, with the model fitted if --fit is given, and conditioned on any data."""
        args, model, options = self._args, self.model, given_flags(self._args, SAMPLER_FLAGS)
        if not self.data:  # with data, the mean is estimated afresh rather than read from --model
            if (mean := fitted_value(args.model, "mean")) is not None:
                options.setdefault("mean", mean)
            if args.unbounded:
                return Unbounded(model, self.grid.spacing, **options)
            return Sampler(model, self.domain, **options)
        if args.fit:
            print(f"model: {fit_as_text(fit := self.data.fitted(model))}", flush=True)
            model = fit.model
        return self.data.condition(Sampler(model, self.domain, **options))

    def outline(self, name: str, levels: Sequence[float]) -> Content:
        """A `Content` with the layout of an output but no values, for checking a format before any work.

        `name` is "field" or the name of a map, such as "mean". `levels` are a map's probabilities or
        thresholds.
        """
        args = self._args
        sample_axis = Axis(_LEVEL_DIMS[name], np.array(levels), {}) if levels else None
        if name == "field" and args.count is not None:
            indices: Any = range(args.start, args.start + args.count)
            sample_axis = Axis("sample", indices, {})
        source, names = self.georeference, list(DEGREES) if args.sphere and not args.points else self._columns
        return Content(
            self.grid,
            np.dtype("float32"),
            np.asarray,  # a placeholder for `read`, which is never called
            name,
            {},
            sample_axis,
            labels=[f"{level:.9g}" for level in levels],
            crs=self.crs,
            is_map=bool(self.crs or source or args.sphere),
            source_axes=source.axes if source else (),
            coordinate_names=source.dims if source and args.keep_names else names,
            progress=sys.stderr.isatty(),
        )

    def with_values(
        self, outline: Content, read: Any, seed: int | None, attributes: dict[str, Any]
    ) -> Content:
        """Complete an outline with `read`, the callback for its values, and with the sampler's metadata."""
        sampler, start = self.sampler, 0 if seed is None else self._args.start
        attributes = {
            **provenance_attributes(sampler, seed, start=start),
            **attributes,
            **self.transform.attributes,
        }
        variables = variables_in(sampler)
        return replace(outline, read=read, dtype=sampler.dtype, variables=variables, attributes=attributes)

    def fields(self, outline: Content, seed: int) -> Content:
        """Complete an outline with the seed's fields, which are drawn piece by piece during writing."""
        args, sampler = self._args, self.sampler

        def draw(index: Index) -> np.ndarray:
            which, *box = index if outline.sample_axis else (slice(0, 1), *index)
            numbers = range(args.start + which.start, args.start + which.stop)
            if args.unbounded:
                first, sides = [c + x.start for c, x in zip(corner, box)], [x.stop - x.start for x in box]
                fields = np.stack([to_numpy(sampler.window(seed, first, sides, k)) for k in numbers])
            else:
                fields = to_numpy(sampler.sample(seed, len(numbers), start=numbers.start))
            return self.transform.to_data_units(fields if outline.sample_axis else fields[0])

        content = self.with_values(outline, draw, seed, {})
        if not args.unbounded:
            return replace(content, batch_size=default_batch_size(sampler))
        corner = checks.per_axis(unwrap_single(args.corner or 0), "--corner", sampler.ndim, lambda x, _: x)
        content.attributes["corner"] = " ".join(map(str, corner))
        if not any(corner):
            return content
        grid = replace(self.grid, origin=self.grid.origin + np.multiply(corner, self.grid.spacing))
        source_axes = [axis._replace(coordinates=x) for axis, x in zip(outline.source_axes, grid.axes)]
        return replace(content, domain=grid, source_axes=source_axes)


def _check_sphere_or_plane(args: Namespace, crs: Any, input_axes: list[list[Axis]]) -> None:
    """Raise if coordinates in degrees come without --sphere or --plane, or if --sphere meets a projected CRS.

    The choice sets the units of the model's lengths. `input_axes` has the labelled axes of each input file.
    """
    if crs and args.sphere and not crs.is_geographic:
        raise ValueError(f"--sphere needs longitudes and latitudes, but {crs.name} is projected: omit it")
    has_longitudes = any(
        is_longitude(x.name) or x.attributes.get("units") == "degrees_east"
        for axes in input_axes
        for x in axes
    )
    if (has_longitudes or (crs and crs.is_geographic)) and not (args.sphere or args.plane):
        raise ValueError(
            "the coordinates are longitudes and latitudes, and are never projected. Give --sphere for true "
            "distances, with lengths in km; or --plane to take them as plane coordinates, in their own units"
        )


def _z_points_down(input_axes: list[list[Axis]]) -> bool:
    """Whether z increases downward: by the CF attribute `positive`, or else if it is a positive "depth"."""
    for z in (axes[2] for axes in input_axes if len(axes) == 3):
        if "positive" in z.attributes:
            return str(z.attributes["positive"]).lower() == "down"
        if bare_name(z.name) == "depth":
            return bool(z.coordinates.mean() > 0)
    return False
