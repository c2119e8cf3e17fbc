"""The steps around conditioning: the data's values are transformed, and fields are turned back."""

import contextlib
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.conditioning.normal_scores import normal_scores, scores_at
from .._data.inference.fitting import Fit, fit
from .._domains.base import Domain
from .._domains.grid import Grid
from .._domains.labels import Axis
from .._io.reading.images import Image
from .._io.reading.table import Table
from .._models.base import Model
from .._samplers.conditional import ConditionalSampler
from .._samplers.sampler import Sampler
from .arguments import DATA_FLAGS, flag_of, is_given
from .domains import at_points, on_sphere_if_asked
from .remarks import note, on_model
from .sources import RasterSource, TableSource, table_of


class GivenData:
    """The data of the flags, if any, and the transform."""

    def __init__(self, args: Namespace, grid: Domain | None, file: Table | Image | None) -> None:
        self._args, self._source, self._scores = args, _source(args, grid, file), None
        if args.log and args.normal_scores:
            raise ValueError("give --log or --normal-scores, not both: ranks do not change under a logarithm")
        if self._source is None:
            return
        values = self._source.values
        if (args.log or args.normal_scores) and self._source.has_blocks:
            raise ValueError(
                f"{'--log' if args.log else '--normal-scores'} cannot downscale: the fields would not keep "
                "the arithmetic means of the blocks. Leave it out, or keep the raster's own grid. To match "
                "means of transformed values, such as geometric means, transform the raster yourself"
            )
        if args.normal_scores:
            if isinstance(file, Image) and len(file.values) > 1:
                raise ValueError("--normal-scores takes a raster of one band")
            with self._in_the_commands_words():
                self._scores = normal_scores(values, self._source.weights)
        if args.log and (bad := values <= 0).any():
            raise ValueError(
                f"{args.data}: {self._source.name(int(bad.argmax()))} is {values[bad][0]:g}, which has no "
                "logarithm: correct it, or use --normal-scores"
            )

    @property
    def attributes(self) -> dict[str, str]:
        if self._scores:
            return {"transforms": "inverse of normal scores"}
        return {"transforms": "exp"} if self._args.log else {}

    @property
    def axes(self) -> list[Axis]:
        """The coordinates as the file labels them."""
        return self._source.axes if self._source else []

    @property
    def _gaussian(self) -> np.ndarray:
        """The values that the model describes."""
        assert self._source
        values = self._source.values
        return self._scores.scores if self._scores else np.log(values) if self._args.log else values

    def check_near(self, domain: Domain) -> None:
        if isinstance(self._source, TableSource) and isinstance(domain, Grid):
            self._source.check_near(domain)

    def observations(self) -> tuple[Any, np.ndarray]:
        """The `where` and `values` of a fit."""
        assert self._source
        where, values = self._source.observations(self._gaussian)
        if isinstance(where, Grid):
            return on_sphere_if_asked(self._args, where), values
        return at_points(self._args, where) if self._args.sphere else where, values

    def fitted(self, model: Model) -> Fit:
        """Its summary goes to standard error."""
        args = self._args
        with self._in_the_commands_words():
            found = fit(
                model,
                *self.observations(),
                free=args.free,
                method=args.fit_method or "reml",
                error_variance=args.error_variance or 0.0,
            )
        print(found, file=sys.stderr)
        return found

    def condition(self, sampler: Sampler) -> Sampler | ConditionalSampler:
        args, source = self._args, self._source
        if source is None:
            return sampler
        values = self._gaussian
        # Normal scores have mean 0 by construction, unless a fit has allowed for another.
        estimates_mean = args.unknown_mean or (args.mean is None and (args.fit or not args.normal_scores))
        for remark in () if args.fit else on_model(args, sampler, source.points, values):
            note(remark)
        with self._in_the_commands_words():
            return source.condition(
                sampler,
                values,
                error_variance=args.error_variance or 0.0,
                unknown_mean=estimates_mean or None,
                progress=sys.stderr.isatty(),
            )

    def back(self, fields: np.ndarray) -> np.ndarray:
        if self._scores:
            return np.asarray(self._scores.inverse(fields))
        return _exp(fields) if self._args.log else fields

    def forward(self, thresholds: np.ndarray) -> np.ndarray:
        """The Gaussian values beyond which `back` exceeds those."""
        if self._scores:
            scores, (low, high) = scores_at(self._scores, thresholds), self._scores.tails
            if np.isinf(scores).any():
                raise ValueError(
                    f"--probability-map {thresholds[np.isinf(scores)][0]:g} is not within the data's range, "
                    f"{low:g} to {high:g}, beyond which --normal-scores has no distribution: use --log, or "
                    "give tails to gpufields.transforms.normal_scores in Python"
                )
            return scores
        if self._args.log:
            return np.log(thresholds, out=np.full(len(thresholds), -np.inf), where=thresholds > 0)
        return thresholds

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
            assert self._source
            message = re.sub(
                r"\b(error_variance|unknown_mean|snap|extrapolate|(?<=in )free|^free)\b(=True)?",
                lambda match: flag_of(match[1]),
                self._source.reworded(str(error)),
            )
            raise ValueError(f"{self._args.data}: {message}") from None


def _exp(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = np.exp(x)
    if np.isinf(values).any():
        raise ValueError(f"--log overflows {x.dtype}: the model and --mean must be those of the logarithm")
    return values


def _source(
    args: Namespace, grid: Domain | None, file: Table | Image | None
) -> TableSource | RasterSource | None:
    if isinstance(file, Image):
        assert isinstance(grid, Grid)
        return RasterSource(file, grid, bool(args.sphere))
    if args.data is not None:
        table = file or table_of(args, len(grid.coordinate_names) if grid else None)
        return TableSource(args, table)
    of_points = ("columns", "decimal", "encoding", "not_missing") if args.points else ()
    if flags := [name for name in (*DATA_FLAGS, "fit") if is_given(args, name) and name not in of_points]:
        raise ValueError(f"{flag_of(flags[0])} needs --data")
    return None
