"""The steps around conditioning: a table is read, its values are transformed, and fields are turned back."""

import contextlib
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._conditioning.points import read_points
from .._conditioning.scores import normal_scores
from .._geometry.grid import Grid
from .._input.table import Table, read_table
from .._samplers.conditional import ConditionalSampler
from .._samplers.sampler import Sampler
from .arguments import DATA_FLAGS
from .remarks import on_model


def note(text: str) -> None:
    print(f"gpufields: {text}", file=sys.stderr)


class TableData:
    """The table of the flags, if any, and the transform."""

    def __init__(self, args: Namespace, grid: Grid) -> None:
        self._args, self._grid, self.table = args, grid, _read(args, grid)
        if args.log and args.normal_scores:
            raise ValueError("give --log or --normal-scores, not both: ranks do not change under a logarithm")
        self._scores = None
        if self.table is None:
            return
        values = self.table.values[:, grid.ndim]
        if args.normal_scores:
            with self._in_the_commands_words():
                self._scores = normal_scores(values, self.table.values[:, -1] if args.weights else None)
        if args.log and (bad := values <= 0).any():
            raise ValueError(
                f"{args.data}: line {self.table.lines[bad][0]}: {args.columns[-1]} is {values[bad][0]:g}, "
                "which has no logarithm: correct it, or use --normal-scores"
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
        points, values = table.values[:, : self._grid.ndim], table.values[:, self._grid.ndim]
        values = self._scores.scores if self._scores else np.log(values) if args.log else values
        for remark in on_model(args, sampler, points, values):
            note(remark)
        with self._in_the_commands_words():
            return sampler.condition(
                points,
                values,
                error_variance=args.error_variance or 0.0,
                snap=args.snap,
                unknown_mean=args.unknown_mean or None,
                progress=sys.stderr.isatty(),
            )

    def back(self, fields: np.ndarray) -> np.ndarray:
        if self._scores:
            return np.asarray(self._scores.inverse(fields))
        return _exp(fields) if self._args.log else fields

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of what `back` gives, from those of the Gaussian field."""
        if self._scores:
            return self._scores.moments(mean, variance)
        if self._args.log:
            return _exp(mean + variance / 2), _exp(2 * (mean + variance)) * -np.expm1(-variance)
        return mean, variance

    @contextlib.contextmanager
    def _in_the_commands_words(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            assert self.table
            raise ValueError(f"{self._args.data}: {_reworded(str(error), self.table)}") from None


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
    if args.weights and not args.normal_scores:
        raise ValueError("--weights needs --normal-scores: kriging itself allows for clustered data")
    table = read_table(
        Path(args.data).expanduser(),
        args.columns + [args.weights] * bool(args.weights),
        decimal=args.decimal,
        encoding=args.encoding,
        drop_missing=args.drop_missing,
        missing=args.missing or (),
        coordinates=grid.ndim,
    )
    print(f"data: {len(table.values)} rows", flush=True)
    for remark in table.remarks:
        note(remark)
    cells = read_points(grid, table.values[:, : grid.ndim])
    outside = ((cells < -0.5) | (cells > np.subtract(grid.shape, 0.5))).any(axis=1)
    if outside.any():
        box = ", ".join(f"{x[0]:.9g} to {x[-1]:.9g}" for x in grid.axes)
        hint = "; check the order of --columns, and --origin" if outside.all() else ""
        note(f"{outside.sum()} of {len(cells)} data lie outside the grid, which spans {box}{hint}")
    return table


def _reworded(message: str, table: Table) -> str:
    """The message with lines of the file for rows of the array, and flags for keywords."""

    def lines(match: re.Match[str]) -> str:
        rows = [int(row) for row in match[2].split(", ") if int(row) < len(table.lines)]
        return f"line{match[1]} {', '.join(map(str, table.lines[rows]))}"

    message = re.sub(r"\brow(s?) (\d+(?:, \d+)*)", lines, message)
    return re.sub(
        r"\b(error_variance|unknown_mean|snap)\b(=True)?", lambda m: "--" + m[1].replace("_", "-"), message
    )
