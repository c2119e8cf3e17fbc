"""The file of --data: a table or a raster, whose values are transformed, fitted and conditioned on."""

import contextlib
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import ConditionalSampler, Fit, Model, Sampler, fit, transforms
from .._io.reading.codes import Codes
from .._io.reading.images import Image, read_image
from .._io.reading.table import Table, read_table
from .._models.base import variables_of
from . import maps
from .arguments import flag_of
from .domains import data_columns, on_blocks, on_sphere_if_asked, span
from .models import fitted_value
from .remarks import note, on_model


def read_data(args: Namespace) -> Table | Image:
    path = Path(args.data).expanduser()
    codes = Codes(args.drop_missing, args.missing or (), args.not_missing or ())
    if args.is_raster:
        return read_image(path, "--data", args.dims, args.variable, codes)
    columns = [*data_columns(args), args.columns[-1], *[args.weights] * bool(args.weights)]
    return read_table(path, columns, args.decimal, args.encoding, codes, len(args.columns) - 1)


class Data:
    """The data as rows. Each cell of a raster is one of the grid's cells, or the mean of a block of them."""

    def __init__(self, args: Namespace, file: Table | Image, grid: Any) -> None:
        self._args, self._grid, self._block = args, grid, tuple[int, ...]()
        #: That of each measurement: given, or else fitted by this command or an earlier one.
        self.error_variance: Any = args.error_variance
        if args.error_variance is None:
            self.error_variance = 0.0 if args.fit else fitted_value(args.model, "error_variance") or 0.0
        #: The line of each row of a table.
        self._lines = np.empty(0, int)
        if isinstance(file, Table):
            ndim, self._lines = len(args.columns) - 1, file.lines
            self.points, values = file.values[:, :ndim], file.values[:, ndim]
            columns = ", ".join([*data_columns(args), args.columns[-1]])
            print(f"data: {len(values)} rows of the columns {columns}", flush=True)
        else:
            self._block, self._raster = on_blocks(file, grid, bool(args.sphere))
            index = np.nonzero(~np.isnan(self._raster))
            centres = zip(grid.locator.coarsened(self._block).axes, index[1:])
            self.points, values = np.stack([x[k] for x, k in centres], axis=1), self._raster[index]
            each = f", each the mean of {' x '.join(map(str, self._block))}" * (max(self._block) > 1)
            print(f"data: {len(values)} cells{each}", flush=True)
            if (lost := np.count_nonzero(~np.isnan(file.values)) - len(values)) > 0:
                note(
                    f"{lost} cells of --data lie outside the grid, which spans {span(grid)}, and are left out"
                )
        #: The values that the model describes, and the way back from them.
        self.values, self.transform = self._transformed(values, file.values[:, -1] if args.weights else None)
        if args.is_raster:
            self._raster[index] = self.values

    def _transformed(self, values: np.ndarray, weights: Any) -> tuple[np.ndarray, maps.Transform]:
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
            with self._in_the_commands_words():
                scores = transforms.normal_scores(values, weights)
            return scores.scores, maps.inverse_of(scores)
        if args.log and values[k := np.argmax(values <= 0)] <= 0:
            cell = f"the cell at ({', '.join(f'{x:.9g}' for x in self.points[k])})"
            raise ValueError(
                f"{args.data}: {cell if args.is_raster else f'line {self._lines[k]}: {args.columns[-1]}'} is "
                f"{values[k]:g}, which has no logarithm: correct it, or use --normal-scores"
            )
        return (np.log(values), maps.EXPONENTIAL) if args.log else (values, maps.Transform())

    def check_near(self) -> None:
        """Refuse a table far from the grid. Conditioning checks only the model's range, which may be huge."""
        args, grid = self._args, self._grid
        cells = grid.locator.read(self.points)
        if args.sphere:
            cells[:, 0] = (cells[:, 0] + 0.5) % (360 / grid.spacing[0]) - 0.5
        gaps = (cells - np.clip(cells, -0.5, np.subtract(grid.shape, 0.5))) * grid.spacing
        diameter = np.linalg.norm(np.multiply(grid.shape, grid.spacing) + np.ptp(self.points, axis=0))
        if not (args.extrapolate or args.sphere) and np.linalg.norm(gaps, axis=1).min() > diameter:
            raise ValueError(
                f"{args.data}: the data all lie far outside the grid, which spans {span(grid)}: check the "
                "order and the units of --columns, or pass --extrapolate"
            )
        if outside := gaps.any(axis=1).sum():
            note(f"{outside} of {len(cells)} data lie outside the grid, which spans {span(grid)}")

    def observations(self) -> tuple[Any, np.ndarray]:
        """The `where` and `values` of a fit."""
        if not self._args.is_raster:
            return on_sphere_if_asked(self._args, self.points), self.values
        if max(self._block) > 1:
            raise ValueError("a fit takes values at points, not means of blocks: give a model to downscale")
        return on_sphere_if_asked(self._args, self._grid), self._raster if len(
            self._raster
        ) > 1 else self._raster[0]

    def fitted(self, model: Model) -> Fit:
        """Fit the model, and print the summary on standard error."""
        args = self._args
        with self._in_the_commands_words():
            self._check_variables(len(variables_of(model) or ()))
            free, method = args.free and [name.replace("-", "_") for name in args.free], args.fit_method
            found = fit(model, *self.observations(), free, method or "reml", None, self.error_variance)
        self.error_variance = found.error_variance
        print(found, file=sys.stderr)
        return found

    def condition(self, sampler: Sampler) -> ConditionalSampler:
        args, variables = self._args, len(sampler.variables)
        for remark in (
            () if args.fit or args.vary or variables else on_model(args, sampler, self.points, self.values)
        ):
            note(remark)
        # Normal scores have mean 0 by construction, unless a fit has allowed for another.
        estimates_mean = args.unknown_mean or (args.mean is None and (args.fit or not args.normal_scores))
        options: dict[str, Any] = {
            "error_variance": self.error_variance,
            "progress": sys.stderr.isatty(),
        }
        options["unknown_mean"] = estimates_mean or None
        with self._in_the_commands_words():
            self._check_variables(variables)
            if args.is_raster:
                raster = self._raster if variables else self._raster[0]
                return sampler.condition_on_raster(raster, block=self._block, **options)
            options |= {"snap": args.snap, "extrapolate": args.extrapolate}
            return sampler.condition(self.points, self.values, **options)

    def _check_variables(self, count: int) -> None:
        """Raise unless the file suits a model of that many variables, which is 0 for a plain model."""
        if not self._args.is_raster and count:
            raise ValueError("the command takes several variables only as a raster's bands: use Python")
        if self._args.is_raster and (bands := len(self._raster)) != (count or 1):
            raise ValueError(f"it has {bands} band(s), but the model has {count or 1} variable(s)")

    @contextlib.contextmanager
    def _in_the_commands_words(self) -> Iterator[None]:
        """In the library's errors, put flags for keywords, and a table's lines for rows."""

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
