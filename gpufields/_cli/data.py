"""The measurements of --data: reading and transforming them, fitting a model, and conditioning on them."""

import contextlib
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import ConditionalSampler, Fit, Model, Sampler, fit, transforms
from .._io.reading.codes import MissingCodes
from .._io.reading.images import Image, read_image
from .._io.reading.table import Table, read_table
from . import maps
from .arguments import flag_of
from .domains import align_to_grid, data_columns, extent_text, on_sphere_if_asked
from .models import fitted_value
from .remarks import model_warnings, note


def read_data(args: Namespace) -> Table | Image:
    """Read the --data file. A table's columns are the coordinates, the value, and then any weights."""
    codes = MissingCodes(args.drop_missing, args.missing or (), args.not_missing or ())
    if args.is_raster:
        return read_image(args.data, "--data", args.dims, args.variable, codes)
    columns = [*data_columns(args), args.columns[-1], *[args.weights] * bool(args.weights)]
    return read_table(args.data, columns, args.decimal, args.encoding, codes, len(args.columns) - 1)


class Data:
    """The measurements of a table or raster: `points` of shape `(n, ndim)`, and `n` transformed `values`.

    A raster's cell is either one cell of the grid, or the mean over a block of cells of a finer grid.
    `_block` is the shape of that block, and `_raster` holds the transformed bands with NaN for gaps.
    """

    def __init__(self, args: Namespace, file: Table | Image, grid: Any) -> None:
        self._args, self._grid, self._block = args, grid, tuple[int, ...]()
        #: The variance of the measurement error: from --error-variance, from --fit, or from an earlier fit
        #: whose output was passed as --model.
        self.error_variance: Any = args.error_variance
        if args.error_variance is None:
            self.error_variance = 0.0 if args.fit else fitted_value(args.model, "error_variance") or 0.0
        #: The line number in the file of each row of a table, for error messages.
        self._lines = np.empty(0, int)
        if isinstance(file, Table):
            ndim, self._lines = len(args.columns) - 1, file.lines
            self.points, values = file.values[:, :ndim], file.values[:, ndim]
            columns = ", ".join([*data_columns(args), args.columns[-1]])
            print(f"data: {len(values)} rows of the columns {columns}", flush=True)
        else:
            self._block, self._raster = align_to_grid(file, grid, bool(args.sphere))
            index = np.nonzero(~np.isnan(self._raster))
            centres = grid.locator.coarsened(self._block).points()
            self.points, values = centres[index[1:]], self._raster[index]
            block_text = f", each the mean of {' x '.join(map(str, self._block))}" * (max(self._block) > 1)
            print(f"data: {len(values)} cells{block_text}", flush=True)
            if (n_outside := np.count_nonzero(~np.isnan(file.values)) - len(values)) > 0:
                note(
                    f"{n_outside} cells of --data lie outside the grid, which spans {extent_text(grid)}, "
                    "and are left out"
                )
        #: The values on the Gaussian scale of the model, and the transform back to the data's units.
        self.values, self.transform = self._transformed(values, file.values[:, -1] if args.weights else None)
        if args.is_raster:
            self._raster[index] = self.values

    def _transformed(self, values: np.ndarray, weights: Any) -> tuple[np.ndarray, maps.Transform]:
        """Apply --log or --normal-scores. Return the new values, and the `Transform` back to the old."""
        args = self._args
        if (args.log or args.normal_scores) and max(self._block, default=1) > 1:
            raise ValueError(
                f"{'--log' if args.log else '--normal-scores'} cannot downscale: the fields would not keep "
                "the arithmetic means of the blocks. Leave it out, or keep the raster's own grid. To match "
                "means of transformed values, such as geometric means, transform the raster yourself"
            )
        if args.normal_scores:
            if args.is_raster and len(self._raster) > 1:
                raise ValueError("--normal-scores takes a raster of one band")
            with self._errors_in_command_line_terms():
                scores = transforms.normal_scores(values, weights)
            return scores.scores, maps.normal_score_transform(scores)
        if args.log and values[k := np.argmax(values <= 0)] <= 0:
            cell = f"the cell at ({', '.join(f'{x:.9g}' for x in self.points[k])})"
            raise ValueError(
                f"{args.data}: {cell if args.is_raster else f'line {self._lines[k]}: {args.columns[-1]}'} is "
                f"{values[k]:g}, which has no logarithm: correct it, or use --normal-scores"
            )
        return (np.log(values), maps.EXPONENTIAL) if args.log else (values, maps.Transform())

    def check_near(self) -> None:
        """Raise if all of a table's points lie far outside the grid, and print how many lie outside.

        Conditioning has a similar check, but relative to the model's range, which may be huge.
        """
        args, grid = self._args, self._grid
        cells = grid.locator.read(self.points)
        if args.sphere:  # wrap longitudes into the 360 degrees that start at the grid's first edge
            cells[:, 0] = (cells[:, 0] + 0.5) % (360 / grid.spacing[0]) - 0.5
        gaps = (cells - np.clip(cells, -0.5, np.subtract(grid.shape, 0.5))) * grid.spacing
        diameter = np.linalg.norm(np.multiply(grid.shape, grid.spacing) + np.ptp(self.points, axis=0))
        if not (args.extrapolate or args.sphere) and np.linalg.norm(gaps, axis=1).min() > diameter:
            raise ValueError(
                f"{args.data}: the data all lie far outside the grid, which spans {extent_text(grid)}: "
                "check the order and the units of --columns, or pass --extrapolate"
            )
        if outside := gaps.any(axis=1).sum():
            note(f"{outside} of {len(cells)} data lie outside the grid, which spans {extent_text(grid)}")

    def observations(self) -> tuple[Any, np.ndarray]:
        """The `where` and `values` arguments for `fit` and `empirical_variogram`."""
        if not self._args.is_raster:
            return on_sphere_if_asked(self._args, self.points), self.values
        if max(self._block) > 1:
            raise ValueError("a fit takes values at points, not means of blocks: give a model to downscale")
        values = self._raster if len(self._raster) > 1 else self._raster[0]
        return on_sphere_if_asked(self._args, self._grid), values

    def fitted(self, model: Model) -> Fit:
        """Fit the model, and print the summary on standard error."""
        args = self._args
        with self._errors_in_command_line_terms():
            free, method = args.free and [name.replace("-", "_") for name in args.free], args.fit_method
            result = fit(model, *self.observations(), free, method or "reml", None, self.error_variance)
        self.error_variance = result.error_variance
        print(result, file=sys.stderr)
        return result

    def condition(self, sampler: Sampler) -> ConditionalSampler:
        """Condition the sampler on the data, after warning if the model seems to be in the wrong units."""
        args, variables = self._args, len(sampler.variables)
        if not (args.fit or args.vary or variables):
            for remark in model_warnings(args, sampler, self.points, self.values):
                note(remark)
        # The mean is estimated unless --mean gives it. Normal scores have mean 0 by construction, so their
        # mean is estimated only on request, or with --fit, which has itself estimated a mean.
        estimates_mean = args.unknown_mean or (args.mean is None and (args.fit or not args.normal_scores))
        options: dict[str, Any] = {"error_variance": self.error_variance, "progress": sys.stderr.isatty()}
        options["unknown_mean"] = estimates_mean or None
        with self._errors_in_command_line_terms():
            if args.is_raster:
                raster = self._raster if variables else self._raster[0]
                return sampler.condition_on_raster(raster, block=self._block, **options)
            options |= {"snap": args.snap, "extrapolate": args.extrapolate}
            return sampler.condition(self.points, self.values, **options)

    def check_variables(self, count: int) -> None:
        """Raise unless the file suits a model of `count` variables, where 0 means a univariate model."""
        if not self._args.is_raster and count:
            raise ValueError("the command takes several variables only as a raster's bands: use Python")
        if self._args.is_raster and (bands := len(self._raster)) != (count or 1):
            raise ValueError(f"--data has {bands} band(s), but the model has {count or 1} variable(s)")

    @contextlib.contextmanager
    def _errors_in_command_line_terms(self) -> Iterator[None]:
        """Rewrite the library's errors: keywords become flags, and row indices become line numbers."""

        def lines(match: re.Match[str]) -> str:
            rows = [int(row) for row in match[2].split(", ") if int(row) < len(self._lines)]
            return f"line{match[1]} {', '.join(map(str, self._lines[rows]))}" if rows else match[0]

        try:
            yield
        except ValueError as error:
            keywords = r"\b(error_variance(?!\")|unknown_mean|snap|extrapolate|(?<=in )free|^free)\b(=True)?"
            message = re.sub(keywords, lambda match: flag_of(match[1]), str(error))
            message = re.sub(r"\brow(s?) (\d+(?:, \d+)*)", lines, message)
            raise ValueError(f"{self._args.data}: {message}") from None
