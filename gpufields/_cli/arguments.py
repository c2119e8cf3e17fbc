"""The commands and their flags."""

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
from .models import MODELS, name_or_text

#: The options of `add_argument`, by keyword of the model or of `Sampler`.
_Flags = dict[str, dict[str, Any]]
MODEL_FLAGS: _Flags = {
    "length": {"type": float, "nargs": "+", "help": "one value, or one per axis (default without --data: 1)"},
    "variance": {"type": float, "help": "the covariance at lag 0 (default without --data: 1)"},
    "angle": {"type": float, "help": "radians, from axis 0 toward axis 1"},
    "rotation": {
        "type": float,
        "nargs": "+",
        "help": "a matrix, row by row; its columns are the principal axes",
    },
    "nu": {"type": float, "help": "the smoothness of matern"},
    "alpha": {"type": float, "help": "the roughness of powered-exponential and cauchy, up to 2"},
    "beta": {"type": float, "help": "the power of cauchy's tail"},
    "smoothness": {"type": int, "help": "of wendland, from 0 to 3 (default: 1)"},
    "hurst": {"type": float, "help": "the Hurst exponent of the fractional models"},
    "scale": {"type": float, "help": "the variogram of fractional-brownian at one length (default: 1)"},
}
SAMPLER_FLAGS: _Flags = {
    "method": {"choices": METHODS, "help": "default: auto, the cheapest exact one"},
    "backend": {"choices": BACKENDS, "help": "default: numpy; auto takes a GPU if there is one"},
    "device": {
        "type": lambda text: int(text) if text.isdigit() else text,
        "help": "an index, or a name such as cpu",
    },
    "dtype": {"choices": ("float32", "float64"), "help": "default: the back end's own"},
    "mean": {
        "type": float,
        "help": "added to every field, before any transform back (default: estimated from --data, or 0)",
    },
    "tol": {"type": float, "help": "the relative covariance error that counts as exact (default: 1e-10)"},
    "torus": {"type": int, "nargs": "+", "help": "pin the embedding's shape"},
    "max_torus": {"type": int, "nargs": "+", "help": "bound the search for the embedding's shape"},
    "padding": {
        "choices": PADDINGS,
        "help": "what the embedding holds beyond the grid's lags (default: values)",
    },
    "rescale": {"choices": RESCALINGS, "help": "for --method approximate (default: variance)"},
    "stationary": {
        "action": argparse.BooleanOptionalAction,
        "help": "with --no-stationary, the right variogram is enough",
    },
    "radius": {"type": float, "help": "pin the support of --method intrinsic, in grid diagonals"},
    "max_memory": {"metavar": "SIZE", "help": "bound the work space: bytes, or such as 500M or 2G"},
    "workers": {"type": int, "help": "the most threads (default: one a core)"},
}

#: The flags that say where the fields lie. Only one may be given.
_DOMAIN_FLAGS: _Flags = {
    "shape": {"type": int, "nargs": "+", "help": "points along each axis"},
    "like": {"metavar": "FILE", "help": "take the grid and the CRS of a raster, NetCDF or Zarr"},
    "cell": {"type": float, "nargs": "+", "help": "the spacing of a grid that covers --data"},
    "points": {"metavar": "FILE", "help": "draw at the places in a table, instead of on a grid"},
}
_GRID_FLAGS: _Flags = {
    "dims": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "the dimensions of a file that are the grid's, x first",
    },
    "keep_names": {
        "action": "store_true",
        "help": "name the output's dimensions as in --like, not x, y and z",
    },
    "spacing": {"type": float, "nargs": "+", "help": "between points (default: 1)"},
    "origin": {"type": float, "nargs": "+", "help": "the first point (default: 0)"},
    "periodic": {"nargs": "*", "metavar": "AXIS", "help": "wrap all axes, or these: x, y, z, or from 0"},
    "unbounded": {"action": "store_true", "help": "a window of an unbounded field, of any size"},
    "corner": {"type": int, "nargs": "+", "help": "of that window, in cells (default: 0)"},
}
_DATA_FLAGS: _Flags = {
    "data": {
        "metavar": "FILE",
        "help": "a raster, or with --columns a CSV, TSV, GSLIB or .xlsx file of up to 32 MiB",
    },
    "columns": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "the coordinates and then the value; or numbers from 1",
    },
    "variable": {"metavar": "NAME", "help": "which variable of a NetCDF file or Zarr store to take"},
    "decimal": {
        "choices": (".", ","),
        "metavar": "MARK",
        "help": ". or , if the numbers could be read either way",
    },
    "encoding": {"help": "for a table in a code page other than cp1252, such as cp1251"},
    "missing": {
        "type": float,
        "nargs": "+",
        "metavar": "CODE",
        "help": "further codes for a value that was not measured, such as -1",
    },
    "not_missing": {
        "type": float,
        "nargs": "+",
        "metavar": "VALUE",
        "help": "values that look like such codes, but are measurements",
    },
    "drop_missing": {"action": "store_true", "help": "leave out rows with a missing value, and list them"},
    "unknown_mean": {"action": "store_true", "help": "estimate the mean even with --normal-scores"},
    "error_variance": {"type": float, "help": "of each measurement, after any transform (default: 0)"},
    "snap": {"action": "store_true", "help": "move each datum to the nearest grid point"},
    "extrapolate": {"action": "store_true", "help": "accept data that all lie far outside the grid"},
    "normal_scores": {"action": "store_true", "help": "model the data's normal scores, and transform back"},
    "weights": {"metavar": "NAME", "help": "a column of declustering weights, for --normal-scores"},
}
MAP_FLAGS: _Flags = {
    "mean_map": {"metavar": "PATH", "help": "write the conditional mean there"},
    "variance_map": {"metavar": "PATH", "help": "write the conditional variance there"},
    "quantile_map": {
        "nargs": "+",
        "metavar": "P",
        "help": "probabilities, and then a path for their quantiles",
    },
    "probability_map": {
        "nargs": "+",
        "metavar": "VALUE",
        "help": "values, and then a path for the probability of exceeding each",
    },
}
#: The flags of `Sampler` that `Unbounded` has too.
_OF_UNBOUNDED = ("backend", "device", "dtype", "mean", "tol", "max_memory", "workers")
#: Files with these suffixes are tables, unless an ENVI header lies beside them.
_TABLE_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".out", ".gslib", ".xlsx", ".xls")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e3

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        prog="gpufields", description="Exact Gaussian random fields on grids, on meshes and on the globe."
    )
    main.add_argument("--version", action="version", version=f"gpufields {__version__}")
    # A flag that a command lacks counts as not given.
    lacking = [*_DOMAIN_FLAGS, *_GRID_FLAGS, *_DATA_FLAGS, *MAP_FLAGS, *SAMPLER_FLAGS, "crs", "vary"]
    main.set_defaults(**dict.fromkeys(lacking))
    commands = main.add_subparsers(dest="command", required=True)

    sample = commands.add_parser("sample", help="draw fields into a file")
    sample.add_argument(
        "-o", "--output", help="a .tif, .vti, .nc, .zarr, .csv, .npy or .png path for the fields"
    )
    _add(sample, MAP_FLAGS)
    sample.add_argument("--crs", help="the coordinate reference system, such as EPSG:28992")
    sample.add_argument("--seed", type=int, help="default: a fresh one, which is printed")
    sample.add_argument("--count", type=int, help="how many fields; adds a leading axis")
    sample.add_argument("--start", type=int, default=0, help="the index of the first field")
    plan = commands.add_parser("plan", help="print the plan without drawing")
    fit = commands.add_parser("fit", help="fit a model to data, and print it")
    fit.add_argument("-o", "--output", help="a .png path for the variogram of the data and the model")
    fit.set_defaults(fit=True)
    for command in sample, fit:
        text = "replace a file even if it does not record that gpufields wrote it, as .npy and .csv cannot"
        command.add_argument("--overwrite", action="store_true", help=text)
    for command in sample, plan, fit:
        _add_job_flags(command, draws=command is not fit)
    doctor = commands.add_parser("doctor", help="list the back ends, check each against NumPy, and time it")
    doctor.add_argument("--size", type=int, default=2048, help="the side of the timed field (default: 2048)")
    doctor.add_argument("--backend", nargs="+", choices=BACKENDS[:-1], help="check only these")
    return main


def _add_job_flags(command: argparse.ArgumentParser, draws: bool) -> None:
    """The flags that `sample` and `plan` share. The command `fit`, which does not draw, has some of them."""
    group = command.add_argument_group("model")
    group.add_argument(
        "--model",
        required=True,
        type=name_or_text,
        help=f'as it prints, such as "Spherical(length=900) + Nugget(variance=0.05)"; or {", ".join(MODELS)}',
    )
    _add(group, MODEL_FLAGS)
    if draws:
        text = "take a parameter of the model's first term, such as length, from a raster; may be repeated"
        group.add_argument("--vary", nargs=2, action="append", metavar=("KEYWORD", "FILE"), help=text)
    group.add_argument("--nugget", type=float, help="add white noise of this variance")
    group.add_argument("--azimuth", type=float, help="of the first length, in degrees clockwise from north")
    group.add_argument("--dip", type=float, help="of the first length in 3-D, in degrees upward")
    group.add_argument("--rake", type=float, help="about the first length in 3-D, in degrees")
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
        _add(group.add_mutually_exclusive_group(), _DOMAIN_FLAGS)
    _add(group, _GRID_FLAGS, () if draws else ("keep_names", "origin", "periodic", "unbounded", "corner"))
    _add(
        command.add_argument_group("data"),
        _DATA_FLAGS,
        () if draws else ("unknown_mean", "snap", "extrapolate"),
    )
    group = command.add_argument_group("fit")
    aliases = ["--fit-method"] if draws else ["--method", "--fit-method"]
    group.add_argument(*aliases, dest="fit_method", choices=FIT_METHODS, help="default: reml")
    text = "the parameters to fit (default: length, variance and angle); error_variance is one too"
    group.add_argument("--free", nargs="+", metavar="KEYWORD", help=text)
    if draws:
        group.add_argument("--fit", action="store_true", help="first fit the parameters of --model to --data")
        _add(command.add_argument_group("sampler", "as the arguments of gpufields.Sampler"), SAMPLER_FLAGS)


def _add(group: Any, flags: _Flags, omitted: Sequence[str] = ()) -> None:
    for name, options in flags.items():
        if name not in omitted:
            group.add_argument(flag_of(name), **options)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags, with `is_raster` for the kind of --data. Raises if they cannot be combined."""
    args = (main := parser()).parse_args(argv)
    if args.command == "doctor":
        return args
    path = Path(args.data or "").expanduser()
    is_envi = any(Path(f"{stem}.hdr").exists() for stem in (path, path.parent / path.stem))
    args.is_raster = bool(
        args.data and not args.columns and (is_envi or path.suffix.lower() not in _TABLE_SUFFIXES)
    )
    if args.command == "sample" and not (args.output or given(args, MAP_FLAGS)):
        main.error(f"sample needs one of -o/--output, {', '.join(map(flag_of, MAP_FLAGS))}")
    if args.command == "fit" and not args.data:
        main.error("fit needs --data")
    if args.command != "fit" and not (given(args, _DOMAIN_FLAGS) or args.is_raster):
        if not args.vary or args.vary[0][1].endswith(".npy"):
            main.error("one of --shape, --like, --cell and --points is required, unless --data is a raster")
        args.like = args.vary[0][1]
    _check_combination(args)
    return args


def _check_combination(args: argparse.Namespace) -> None:
    def refuse(condition: object, names: Iterable[str], message: str) -> None:
        for name in names if condition else ():
            if (value := getattr(args, name)) is not None and (value is not False or name == "stationary"):
                raise ValueError(f"{flag_of(name)} {message}")

    is_table = args.data and not args.is_raster
    of_points = ["columns", "decimal", "encoding", "not_missing"] if args.points else []
    of_points += ["not_missing"] if args.vary else []
    of_data = [name for name in (*_DATA_FLAGS, *MAP_FLAGS, "cell", "fit") if name not in of_points]
    of_tables = ["decimal", "encoding", "snap", "extrapolate", "weights"]
    of_finite_grids = [name for name in (*SAMPLER_FLAGS, "data", "periodic") if name not in _OF_UNBOUNDED]
    refuse(not args.data, of_data, "needs --data")
    refuse(not args.fit, ["free", "fit_method"], "needs --fit")
    refuse(args.vary, ["points", "sphere", "unbounded", "fit"], "does not apply with --vary: leave one out")
    refuse(args.points, _GRID_FLAGS, "applies to a grid, not to --points")
    refuse(args.cell, ["spacing", "origin"], "does not apply, since --cell gives the spacing and the origin")
    refuse(not (args.like or args.is_raster), ["dims"], "needs --like, or a raster of --data")
    refuse(args.sphere, ["unbounded", "periodic"], "does not apply to --sphere")
    refuse(args.unbounded, of_finite_grids, "does not apply to --unbounded: leave one out")
    refuse(not args.unbounded, ["corner"], "needs --unbounded; a grid's first point is --origin")
    refuse(args.is_raster, of_tables, "applies to a table, not to a raster: leave it out")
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


def given(args: argparse.Namespace, flags: _Flags) -> dict[str, Any]:
    return {name: single(value) for name in flags if (value := getattr(args, name)) is not None}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def single(value: object) -> Any:
    """One value for a flag that may take one an axis stands for all axes."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value
