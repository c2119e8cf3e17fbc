"""The steps around conditioning: a table is read, its values are transformed, and fields are turned back."""

import math
import re
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._conditioning import sites
from .._conditioning.scores import normal_scores
from .._geometry.grid import Grid
from .._input.table import Table, read_table
from .._samplers.conditional import ConditionalSampler
from .._samplers.sampler import Sampler
from .arguments import DATA_FLAGS

#: Data are remarked on if their average is so many of the model's deviations from its mean.
_FAR_FROM_MEAN = 3
#: The same if normal scores get a model whose variance is this far from 1.
_FAR_FROM_ONE = 0.2


def note(text: str) -> None:
    print(f"gpufields: {text}", file=sys.stderr)


class Data:
    """The table of the flags, if any, and the transform."""

    def __init__(self, args: Namespace, grid: Grid) -> None:
        self._args, self.table = args, _read(args, grid)
        if args.log and args.normal_scores:
            raise ValueError("give --log or --normal-scores, not both: ranks do not change under a logarithm")
        self._scores = normal_scores(self.table.values[:, -1]) if self.table and args.normal_scores else None
        if self.table and args.log and (bad := self.table.values[:, -1] <= 0).any():
            line, value = self.table.lines[bad][0], self.table.values[bad][0, -1]
            raise ValueError(
                f"{args.data}: line {line}: {args.columns[-1]} is {value:g}, which has no logarithm: correct "
                "it, or use --normal-scores"
            )

    @property
    def attributes(self) -> dict[str, str]:
        if self._scores:
            return {"transforms": "inverse of normal scores"}
        return {"transforms": "exp"} if self._args.log else {}

    def condition(self, sampler: Sampler) -> Sampler | ConditionalSampler:
        args, table = self._args, self.table
        if table is None:
            return sampler
        values = table.values[:, -1]
        values = self._scores.scores if self._scores else np.log(values) if args.log else values
        self._remark_on(sampler, values)
        try:
            return sampler.condition(
                table.values[:, :-1],
                values,
                error_variance=args.error_variance or 0.0,
                snap=args.snap,
                unknown_mean=args.unknown_mean or None,
                progress=sys.stderr.isatty(),
            )
        except ValueError as error:
            raise ValueError(f"{args.data}: {_in_the_commands_words(str(error), table)}") from None

    def back(self, fields: np.ndarray) -> np.ndarray:
        if self._scores:
            return np.asarray(self._scores.inverse(fields))
        return _exp(fields) if self._args.log else fields

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of what `back` gives, from those of the Gaussian field."""
        if self._scores:
            return self._scores.moments(mean, variance)
        if self._args.log:
            return _exp(mean + variance / 2), _exp(2 * (mean + variance)) * -np.expm1(-variance)
        return mean, variance

    def _remark_on(self, sampler: Sampler, values: np.ndarray) -> None:
        variance, mean = sampler.report.variance, self._args.mean or 0.0
        if not isinstance(variance, float):
            return
        if self._scores and abs(variance - 1) > _FAR_FROM_ONE:
            note(f"normal scores have variance 1, but the model has {variance:g}")
        if not self._args.unknown_mean and abs(values.mean() - mean) > _FAR_FROM_MEAN * math.sqrt(variance):
            note(
                f"the data average {values.mean():g}, but the mean is {mean:g}: give --unknown-mean or --mean"
            )


def _exp(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = np.exp(x)
    if np.isinf(values).any():
        raise ValueError(f"--log overflows {x.dtype}: the model and --mean must be those of the logarithm")
    return values


def _read(args: Namespace, grid: Grid) -> Table | None:
    if args.data is None:
        if flags := [
            name for name in DATA_FLAGS if (x := getattr(args, name)) is not None and x is not False
        ]:
            raise ValueError(f"--{flags[0].replace('_', '-')} needs --data")
        return None
    if len(args.columns or ()) != grid.ndim + 1:
        raise ValueError(
            f"--columns must name {grid.ndim} coordinate(s), as the grid has, and then the value"
        )
    table = read_table(
        Path(args.data).expanduser(), args.columns, args.decimal, args.encoding, args.drop_missing
    )
    print(f"data: {len(table.values)} rows", flush=True)
    if table.dropped:
        note(f"{args.data}: {table.describe_dropped()}")
    cells = sites.read_points(grid, table.values[:, :-1])
    outside = ((cells < -0.5) | (cells > np.subtract(grid.shape, 0.5))).any(axis=1)
    if outside.any():
        box = ", ".join(f"{x[0]:.9g} to {x[-1]:.9g}" for x in grid.axes)
        hint = "; check the order of --columns, and --origin" if outside.all() else ""
        note(f"{outside.sum()} of {len(cells)} data lie outside the grid, which spans {box}{hint}")
    return table


def _in_the_commands_words(message: str, table: Table) -> str:
    """With lines of the file for rows of the array, and flags for keywords."""

    def lines(match: re.Match[str]) -> str:
        rows = [int(row) for row in match[2].split(", ") if int(row) < len(table.lines)]
        return f"line{match[1]} {', '.join(map(str, table.lines[rows]))}"

    message = re.sub(r"\brow(s?) (\d+(?:, \d+)*)", lines, message)
    return re.sub(
        r"\b(error_variance|unknown_mean|snap)\b(=True)?", lambda m: "--" + m[1].replace("_", "-"), message
    )
