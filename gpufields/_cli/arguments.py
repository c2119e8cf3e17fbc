"""Flags, and the sampler that they describe."""

import argparse
import dataclasses
import math
import re
from typing import Any, NoReturn

import numpy as np

from .._arguments.types import BACKENDS, METHODS, PADDINGS, RESCALINGS
from .._geometry.grid import Grid
from .._models.base import Model
from .._models.catalogue import BUILT_IN
from .._models.nugget import Nugget
from .._samplers.sampler import Sampler
from .._version import __version__

#: By their names in lower case with hyphens, such as "powered-exponential".
MODELS: dict[str, Any] = {re.sub("(?<=.)(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in BUILT_IN}
#: The options of `add_argument`, by keyword of the model or of `Sampler`.
_Flags = dict[str, dict[str, Any]]
_MODEL_FLAGS: _Flags = {
    "length": {"type": float, "nargs": "+", "help": "one value, or one an axis (default: 1)"},
    "variance": {"type": float, "help": "the covariance at lag 0 (default: 1)"},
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
_SAMPLER_FLAGS: _Flags = {
    "method": {"choices": METHODS, "help": "default: auto, the cheapest exact one"},
    "backend": {"choices": BACKENDS, "help": "default: numpy; auto takes a GPU if there is one"},
    "device": {"type": lambda text: int(text) if text.isdigit() else text, "help": "an index, or cpu"},
    "dtype": {"choices": ("float32", "float64"), "help": "default: the back end's own"},
    "mean": {"type": float, "help": "added to every field (default: 0)"},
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


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e3

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    main = _Parser(prog="gpufields", description="Exact Gaussian random fields on regular grids.")
    main.add_argument("--version", action="version", version=f"gpufields {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    sample = commands.add_parser("sample", help="draw fields into a file")
    sample.add_argument("-o", "--output", required=True, help="a .npy, .nc, .zarr or .png path")
    sample.add_argument(
        "--overwrite",
        action="store_true",
        help="replace a NetCDF file or Zarr store even if it holds other data",
    )
    sample.add_argument("--seed", type=int, help="default: a fresh one, which is printed")
    sample.add_argument("--count", type=int, help="how many fields; adds a leading axis")
    sample.add_argument("--start", type=int, default=0, help="the index of the first field")
    _add_sampler_flags(sample)
    _add_sampler_flags(commands.add_parser("plan", help="print the plan without drawing"))
    doctor = commands.add_parser("doctor", help="list the back ends, check each against NumPy, and time it")
    doctor.add_argument("--size", type=int, default=2048, help="the side of the timed field (default: 2048)")
    return main


def _add_sampler_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("model")
    group.add_argument(
        "--model", required=True, type=_model_name, choices=MODELS, metavar="NAME", help=", ".join(MODELS)
    )
    for name, options in _MODEL_FLAGS.items():
        group.add_argument(f"--{name}", **options)
    group.add_argument("--nugget", type=float, help="add white noise of this variance")

    group = command.add_argument_group("grid")
    group.add_argument("--shape", type=int, nargs="+", required=True, help="points along each axis")
    group.add_argument("--spacing", type=float, nargs="+", default=[1.0], help="between points (default: 1)")
    group.add_argument("--origin", type=float, nargs="+", default=[0.0], help="the first point (default: 0)")

    group = command.add_argument_group("sampler", "as the arguments of gpufields.Sampler")
    for name, options in _SAMPLER_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **options)


def _model_name(text: str) -> str:
    """The name in `MODELS` for any spelling of it, such as Matérn or powered_exponential."""
    letters = re.sub("[-_]", "", text.lower().replace("é", "e"))
    return next((name for name in MODELS if name.replace("-", "") == letters), text)


def sampler(args: argparse.Namespace) -> Sampler:
    model = _model(args)
    grid = Grid(args.shape, _single(args.spacing), _single(args.origin))
    return Sampler(model, grid, **_given(args, _SAMPLER_FLAGS))


def _model(args: argparse.Namespace) -> Model:
    kind, parameters = MODELS[args.model], _given(args, _MODEL_FLAGS)
    fields = dataclasses.fields(kind)
    if unknown := parameters.keys() - {field.name for field in fields}:
        raise ValueError(f"--{min(unknown)} does not apply to --model {args.model}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in parameters:
            raise ValueError(f"--model {args.model} needs --{field.name}")
    if args.rotation:
        side = math.isqrt(len(args.rotation))
        if side**2 != len(args.rotation):
            raise ValueError(f"--rotation needs {len(args.shape) ** 2} numbers, got {len(args.rotation)}")
        parameters["rotation"] = np.reshape(args.rotation, (side, side))
    model: Model = kind(**parameters)
    return model if args.nugget is None else model + Nugget(variance=args.nugget)


def _given(args: argparse.Namespace, flags: _Flags) -> dict[str, Any]:
    return {name: _single(value) for name in flags if (value := getattr(args, name)) is not None}


def _single(value: Any) -> Any:
    """One value for a flag that may take one an axis stands for all axes."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value
