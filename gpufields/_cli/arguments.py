"""The command line's subcommands and flags, and the checks that the given flags can be combined."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._data.inference.fitting import METHODS as FIT_METHODS
from .._domains.geometry import EARTH_RADIUS
from .._support.arguments import checks
from .._support.arguments.types import BACKENDS, METHODS, PADDINGS, RESCALINGS
from .._version import __version__
from .models import MODELS, model_argument

#: Maps a flag's name, with underscores for hyphens, to the keyword arguments of `add_argument`.
_Flags = dict[str, dict[str, Any]]
#: The flags that set the model's parameter of the same name.
MODEL_FLAGS: _Flags = {
    "length": {
        "type": float,
        "nargs": "+",
        "help": "the correlation length: one value, or one per axis (default without --data: 1)",
    },
    "variance": {"type": float, "help": "the covariance at lag 0 (default without --data: 1)"},
    "angle": {"type": float, "help": "the rotation in radians, from axis 0 toward axis 1"},
    "rotation": {
        "type": float,
        "nargs": "+",
        "help": "a rotation matrix, row by row; its columns are the principal axes",
    },
    "nu": {"type": float, "help": "the smoothness of the matern model"},
    "alpha": {
        "type": float,
        "help": "the exponent of the powered-exponential and cauchy models, up to 2; lower is rougher",
    },
    "beta": {"type": float, "help": "the exponent of the cauchy model's power-law decay"},
    "smoothness": {"type": int, "help": "the smoothness of the wendland model, from 0 to 3 (default: 1)"},
    "hurst": {"type": float, "help": "the Hurst exponent of the fractional models"},
    "scale": {
        "type": float,
        "help": "the variogram of fractional-brownian at a lag of --length (default: 1)",
    },
}
#: The flags that are passed to `Sampler` as the keyword of the same name.
SAMPLER_FLAGS: _Flags = {
    "method": {"choices": METHODS, "help": "the simulation method (default: auto, the cheapest exact one)"},
    "backend": {
        "choices": BACKENDS,
        "help": "the array library (default: numpy); auto uses a GPU if there is one",
    },
    "device": {
        "type": lambda text: int(text) if text.isdigit() else text,
        "help": "the device to draw on: an index, or a name such as cpu",
    },
    "dtype": {
        "choices": ("float32", "float64"),
        "help": "the precision of the fields (default: the back end's own)",
    },
    "mean": {
        "type": float,
        "help": "the mean, before any back-transform (default: estimated from --data, or 0)",
    },
    "tol": {"type": float, "help": "the relative covariance error that counts as exact (default: 1e-10)"},
    "torus": {"type": int, "nargs": "+", "help": "fix the shape of the circulant embedding"},
    "max_torus": {"type": int, "nargs": "+", "help": "the largest embedding shape to try"},
    "padding": {
        "choices": PADDINGS,
        "help": "what the embedding holds beyond the grid's lags (default: values)",
    },
    "rescale": {
        "choices": RESCALINGS,
        "help": "how --method approximate rescales the fields (default: variance)",
    },
    "stationary": {
        "action": argparse.BooleanOptionalAction,
        "help": "--no-stationary also allows methods that reproduce only the variogram",
    },
    "radius": {"type": float, "help": "fix the support radius of --method intrinsic, in grid diagonals"},
    "max_memory": {
        "metavar": "SIZE",
        "help": "the limit on working memory: bytes, or a size such as 500M or 2G",
    },
    "workers": {"type": int, "help": "the maximum number of threads (default: one per core)"},
}

#: The flags that define the locations of the fields. Only one of them may be given.
_DOMAIN_FLAGS: _Flags = {
    "shape": {"type": int, "nargs": "+", "help": "the number of grid points along each axis"},
    "like": {"metavar": "FILE", "help": "use the grid and CRS of a raster, NetCDF file or Zarr store"},
    "cell": {"type": float, "nargs": "+", "help": "use a grid with this spacing that covers --data"},
    "points": {"metavar": "FILE", "help": "draw at the locations in a table, instead of on a grid"},
}
#: The flags that modify a grid.
_GRID_FLAGS: _Flags = {
    "dims": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "the dimensions of a NetCDF file or Zarr store that form the grid, x first",
    },
    "keep_names": {
        "action": "store_true",
        "help": "name the output's dimensions as in --like, not x, y and z",
    },
    "spacing": {"type": float, "nargs": "+", "help": "the distance between grid points (default: 1)"},
    "origin": {"type": float, "nargs": "+", "help": "the coordinates of the first grid point (default: 0)"},
    "periodic": {
        "nargs": "*",
        "metavar": "AXIS",
        "help": "make these axes periodic: x, y, z, or numbers from 0; with no value, all axes",
    },
    "unbounded": {"action": "store_true", "help": "draw a window, of any size, of an unbounded field"},
    "corner": {
        "type": int,
        "nargs": "+",
        "help": "the indices of the first cell of the --unbounded window (default: 0)",
    },
}
#: The flags for reading, transforming and conditioning on data.
_DATA_FLAGS: _Flags = {
    "data": {
        "metavar": "FILE",
        "help": "measurements: a raster, or with --columns a CSV, TSV, GSLIB or .xlsx file of up to 32 MiB",
    },
    "columns": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "the coordinate columns and then the value column, by name or by number from 1",
    },
    "variable": {"metavar": "NAME", "help": "which variable of a NetCDF file or Zarr store to read"},
    "decimal": {
        "choices": (".", ","),
        "metavar": "MARK",
        "help": "the decimal mark (. or ,), needed only if the numbers are ambiguous",
    },
    "encoding": {"help": "the table's text encoding, such as cp1251, if it is not UTF or cp1252"},
    "missing": {
        "type": float,
        "nargs": "+",
        "metavar": "CODE",
        "help": "additional codes for a value that was not measured, such as -1",
    },
    "not_missing": {
        "type": float,
        "nargs": "+",
        "metavar": "VALUE",
        "help": "values that look like missing-value codes but are measurements",
    },
    "drop_missing": {"action": "store_true", "help": "leave out rows with a missing value, and list them"},
    "unknown_mean": {"action": "store_true", "help": "estimate the mean even with --normal-scores"},
    "error_variance": {
        "type": float,
        "help": "the variance of the measurement error, after any transform (default: 0)",
    },
    "snap": {"action": "store_true", "help": "move each datum to the nearest grid point"},
    "extrapolate": {"action": "store_true", "help": "accept data that all lie far outside the grid"},
    "normal_scores": {"action": "store_true", "help": "model the data's normal scores, and transform back"},
    "weights": {"metavar": "NAME", "help": "a column of declustering weights, for --normal-scores"},
}
#: The flags that request a map of a statistic of the conditional distribution.
MAP_FLAGS: _Flags = {
    "mean_map": {"metavar": "PATH", "help": "write the conditional mean to PATH"},
    "variance_map": {"metavar": "PATH", "help": "write the conditional variance to PATH"},
    "quantile_map": {
        "nargs": "+",
        "metavar": "P",
        "help": "write conditional quantiles: give the probabilities and then a path",
    },
    "probability_map": {
        "nargs": "+",
        "metavar": "VALUE",
        "help": "write the probabilities of exceeding thresholds: give the thresholds and then a path",
    },
}
#: The members of `SAMPLER_FLAGS` that `Unbounded` also accepts.
_UNBOUNDED_FLAGS = ("backend", "device", "dtype", "mean", "tol", "max_memory", "workers")
#: A data file with one of these suffixes is a table, unless it has the .hdr file of an ENVI raster beside it.
_TABLE_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".out", ".gslib", ".xlsx", ".xls")


class _Parser(argparse.ArgumentParser):
    """An argument parser with one-line errors, which accepts negative numbers such as -1e3 as values."""

    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        prog="gpufields", description="Exact Gaussian random fields on grids, on meshes and on the globe."
    )
    main.add_argument("--version", action="version", version=f"gpufields {__version__}")
    # Every subcommand gets None for the flags that it lacks, so that shared code can test any flag.
    optional_flags = [*_DOMAIN_FLAGS, *_GRID_FLAGS, *_DATA_FLAGS, *MAP_FLAGS, *SAMPLER_FLAGS, "crs", "vary"]
    main.set_defaults(**dict.fromkeys(optional_flags))
    commands = main.add_subparsers(dest="command", required=True)

    sample = commands.add_parser("sample", help="draw fields into a file")
    sample.add_argument(
        "-o", "--output", help="a .tif, .vti, .nc, .zarr, .csv, .npy or .png path for the fields"
    )
    _add_flags(sample, MAP_FLAGS)
    sample.add_argument("--crs", help="the coordinate reference system, such as EPSG:28992")
    sample.add_argument("--seed", type=int, help="the random seed (default: a new one, which is printed)")
    sample.add_argument("--count", type=int, help="the number of fields; adds a leading axis")
    sample.add_argument(
        "--start",
        type=int,
        default=0,
        help="the index of the first field in the seed's sequence (default: 0)",
    )
    plan = commands.add_parser("plan", help="print the method that sample would use, without drawing")
    fit = commands.add_parser("fit", help="fit a model to data, and print it")
    fit.add_argument("-o", "--output", help="a .png path for the variogram of the data and the model")
    fit.set_defaults(fit=True)
    for command in sample, fit:
        text = "replace an existing file that is not marked as written by gpufields (.npy and .csv never are)"
        command.add_argument("--overwrite", action="store_true", help=text)
    for command in sample, plan, fit:
        _add_job_flags(command, draws=command is not fit)
    doctor = commands.add_parser("doctor", help="list the back ends, check each against NumPy, and time it")
    doctor.add_argument("--size", type=int, default=2048, help="the side of the timed field (default: 2048)")
    doctor.add_argument("--backend", nargs="+", choices=BACKENDS[:-1], help="check only these back ends")
    return main


def _add_job_flags(command: argparse.ArgumentParser, draws: bool) -> None:
    """Add the model, grid, data, fit and sampler flags. `draws` is false for `fit`, which has fewer."""
    group = command.add_argument_group("model")
    group.add_argument(
        "--model",
        required=True,
        type=model_argument,
        help='the covariance model: an expression such as "Spherical(length=900) + Nugget(variance=0.05)", '
        f"or one of {', '.join(MODELS)}",
    )
    _add_flags(group, MODEL_FLAGS)
    if draws:
        text = "take a parameter of the model's first term, such as length, from a raster; may be repeated"
        group.add_argument("--vary", nargs=2, action="append", metavar=("KEYWORD", "FILE"), help=text)
    group.add_argument("--nugget", type=float, help="add white noise of this variance")
    group.add_argument(
        "--azimuth", type=float, help="the direction of the first --length, in degrees clockwise from north"
    )
    group.add_argument("--dip", type=float, help="in 3-D, the tilt of the first --length, in degrees upward")
    group.add_argument("--rake", type=float, help="in 3-D, the rotation about the first --length, in degrees")
    surface = group.add_mutually_exclusive_group()
    surface.add_argument(
        "--plane", action="store_true", help="take longitude and latitude as plane coordinates"
    )
    surface.add_argument(
        "--sphere",
        type=float,
        nargs="?",
        const=EARTH_RADIUS,
        metavar="RADIUS",
        help="take x and y as longitude and latitude; lengths are in the radius's units (default: 6371 km)",
    )
    group.add_argument("--log", action="store_true", help="model the natural logarithm, and transform back")

    group = command.add_argument_group("grid")
    if draws:
        _add_flags(group.add_mutually_exclusive_group(), _DOMAIN_FLAGS)
    _add_flags(
        group, _GRID_FLAGS, () if draws else ("keep_names", "origin", "periodic", "unbounded", "corner")
    )
    _add_flags(
        command.add_argument_group("data"),
        _DATA_FLAGS,
        () if draws else ("unknown_mean", "snap", "extrapolate"),
    )
    group = command.add_argument_group("fit")
    aliases = ["--fit-method"] if draws else ["--method", "--fit-method"]
    group.add_argument(*aliases, dest="fit_method", choices=FIT_METHODS, help="the estimator (default: reml)")
    text = "the parameters to fit (default: length, variance and angle); error_variance can also be fitted"
    group.add_argument("--free", nargs="+", metavar="KEYWORD", help=text)
    if draws:
        group.add_argument("--fit", action="store_true", help="first fit the parameters of --model to --data")
        _add_flags(
            command.add_argument_group(
                "sampler", "these flags are the keyword arguments of gpufields.Sampler"
            ),
            SAMPLER_FLAGS,
        )


def _add_flags(group: Any, flags: _Flags, omitted: Sequence[str] = ()) -> None:
    for name, options in flags.items():
        if name not in omitted:
            group.add_argument(flag_of(name), **options)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse and check the command line. The added attribute `is_raster` says whether --data is a raster."""
    args = (main := parser()).parse_args(argv)
    if args.command == "doctor":
        return args
    path = Path(args.data or "").expanduser()
    is_envi = any(Path(f"{stem}.hdr").exists() for stem in (path, path.parent / path.stem))
    args.is_raster = bool(
        args.data and not args.columns and (is_envi or path.suffix.lower() not in _TABLE_SUFFIXES)
    )
    if args.command == "sample" and not (args.output or given_flags(args, MAP_FLAGS)):
        main.error(f"sample needs one of -o/--output, {', '.join(map(flag_of, MAP_FLAGS))}")
    if args.command == "fit" and not args.data:
        main.error("fit needs --data")
    if args.command != "fit" and not (given_flags(args, _DOMAIN_FLAGS) or args.is_raster):
        if not args.vary or args.vary[0][1].endswith(".npy"):
            main.error("one of --shape, --like, --cell and --points is required, unless --data is a raster")
        args.like = args.vary[0][1]  # the first raster of --vary gives the grid
    _check_combination(args)
    return args


def _check_combination(args: argparse.Namespace) -> None:
    """Raise if a flag contradicts another, or would have no effect."""

    def refuse(condition: object, names: Iterable[str], message: str) -> None:
        """If `condition` holds, raise for the first flag in `names` that was given."""
        for name in names if condition else ():
            # False means "not given", except for --no-stationary.
            if (value := getattr(args, name)) is not None and (value is not False or name == "stationary"):
                raise ValueError(f"{flag_of(name)} {message}")

    is_table = args.data and not args.is_raster
    usable_without_data = ["columns", "decimal", "encoding", "not_missing"] if args.points else []
    usable_without_data += ["not_missing"] if args.vary else []
    need_data = [
        name for name in (*_DATA_FLAGS, *MAP_FLAGS, "cell", "fit") if name not in usable_without_data
    ]
    need_table = ["decimal", "encoding", "snap", "extrapolate", "weights"]
    need_finite_grid = [name for name in (*SAMPLER_FLAGS, "data", "periodic") if name not in _UNBOUNDED_FLAGS]
    refuse(not args.data, need_data, "needs --data")
    refuse(not args.fit, ["free", "fit_method"], "needs --fit")
    refuse(args.vary, ["points", "sphere", "unbounded", "fit"], "does not apply with --vary: leave one out")
    refuse(args.points, _GRID_FLAGS, "applies to a grid, not to --points")
    refuse(args.cell, ["spacing", "origin"], "does not apply, since --cell gives the spacing and the origin")
    refuse(not (args.like or args.is_raster), ["dims"], "needs --like, or a raster of --data")
    refuse(args.sphere, ["unbounded", "periodic"], "does not apply to --sphere")
    refuse(args.unbounded, need_finite_grid, "does not apply to --unbounded: leave one out")
    refuse(not args.unbounded, ["corner"], "needs --unbounded; a grid's first point is --origin")
    refuse(args.is_raster, need_table, "applies to a table, not to a raster: leave it out")
    refuse(args.is_raster, ["points"], "takes a table of --data with --columns, not a raster")
    refuse(is_table, ["variable"], "applies to NetCDF and Zarr: a table's value is the last of --columns")
    refuse(is_table and args.command == "fit", ["spacing"], "applies to a raster: leave --spacing out")
    refuse(is_table and args.fit, ["periodic"], "does not apply to a fit to a table: leave --periodic out")
    refuse(not args.normal_scores, ["weights"], "needs --normal-scores: kriging allows for clustered data")
    refuse(args.log, ["normal_scores"], "makes --log needless: ranks do not change under a logarithm")
    is_rotated = args.angle is not None or args.rotation
    refuse(is_rotated, ["azimuth", "dip", "rake"], "cannot be combined with --angle or --rotation")
    if args.sphere is not None:
        checks.real(args.sphere, "the radius of --sphere", above=0)
    if is_table and len(args.columns or ()) < 2:
        raise ValueError("--columns must name the coordinates and then the value, as in --columns x y zinc")


def given_flags(args: argparse.Namespace, flags: _Flags) -> dict[str, Any]:
    """The values of those `flags` that were given, by name."""
    return {name: unwrap_single(value) for name in flags if (value := getattr(args, name)) is not None}


def flag_of(name: str) -> str:
    """The command-line spelling of a name: "max_memory" gives "--max-memory"."""
    return "--" + name.replace("_", "-")


def with_flags(message: object) -> str:
    """A message of the file readers or writers, with each keyword like `dims=['x', 'y']` spelt as a flag."""

    def as_flag(match: re.Match[str]) -> str:
        return " ".join([flag_of(match[1]), *re.findall(r"[^\s,']+", match[2] or "")])

    keywords = "decimal|dims|drop_missing|missing|not_missing|overwrite|variable"
    # A keyword stands alone, unlike the same letters in a path such as "variable=zinc/a.csv".
    return re.sub(rf"(?<!\S)({keywords})=(?:True|\[(.*?)\])?(?![\w/\\])", as_flag, str(message))


def unwrap_single(value: object) -> Any:
    """Unwrap a list of one value, so that a single number given to a per-axis flag applies to every axis."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value
