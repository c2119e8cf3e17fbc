"""Flags, and the sampler that they describe."""

import argparse
import dataclasses
import math
import re
from typing import Any, NoReturn

import numpy as np

from .._backends import NAMES
from .._embedding.options import METHODS, PADDINGS, RESCALINGS
from .._grid import Grid
from .._models import classical, fractional, matern, mixtures
from .._sampler import Sampler
from .._version import __version__

MODELS: dict[str, Any] = {
    "exponential": mixtures.Exponential,
    "gaussian": mixtures.Gaussian,
    "powered-exponential": mixtures.PoweredExponential,
    "matern": matern.Matern,
    "cauchy": mixtures.Cauchy,
    "spherical": classical.Spherical,
    "wendland": classical.Wendland,
    "cubic": classical.Cubic,
    "hole-effect": classical.HoleEffect,
    "nugget": classical.Nugget,
    "fractional-brownian": fractional.FractionalBrownian,
    "fractional-gaussian-noise": fractional.FractionalGaussianNoise,
}
_MODEL_FLAGS: dict[str, dict[str, Any]] = {
    "length": {"nargs": "+", "help": "one value, or one an axis (default: 1)"},
    "variance": {"help": "default: 1"},
    "angle": {"help": "radians, from axis 0 toward axis 1"},
    "rotation": {"nargs": "+", "help": "a matrix, row by row; its columns are the principal axes"},
    "nu": {"help": "for matern"},
    "alpha": {"help": "for powered-exponential and cauchy"},
    "beta": {"help": "for cauchy"},
    "smoothness": {"type": int, "help": "for wendland"},
    "hurst": {"help": "for the fractional models"},
    "scale": {"help": "for fractional-brownian"},
}
_SAMPLER_FLAGS: dict[str, dict[str, Any]] = {
    "method": {"choices": METHODS},
    "backend": {"choices": NAMES},
    "device": {"type": lambda text: int(text) if text.isdigit() else text},
    "dtype": {"choices": ("float32", "float64")},
    "mean": {"type": float},
    "tol": {"type": float},
    "torus": {"type": int, "nargs": "+"},
    "max_torus": {"type": int, "nargs": "+"},
    "padding": {"choices": PADDINGS},
    "rescale": {"choices": RESCALINGS},
    "stationary": {"action": argparse.BooleanOptionalAction},
    "radius": {"type": float},
    "max_memory": {"metavar": "SIZE"},
    "workers": {"type": int},
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e3

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _model_name(text: str) -> str:
    letters = re.sub("[-_]", "", text.lower().replace("é", "e"))
    return next((name for name in MODELS if name.replace("-", "") == letters), text)


def parser() -> argparse.ArgumentParser:
    shared = _Parser(add_help=False)
    group = shared.add_argument_group("model")
    group.add_argument(
        "--model", required=True, type=_model_name, choices=MODELS, metavar="NAME", help=", ".join(MODELS)
    )
    for name, options in _MODEL_FLAGS.items():
        options = {"type": float, **options}
        group.add_argument(f"--{name}", **options)
    group.add_argument("--nugget", type=float, help="add white noise of this variance")
    group = shared.add_argument_group("grid")
    group.add_argument("--shape", type=int, nargs="+", required=True, help="points along each axis")
    group.add_argument("--spacing", type=float, nargs="+", default=[1.0], help="default: 1")
    group.add_argument("--origin", type=float, nargs="+", default=[0.0], help="default: 0")
    group = shared.add_argument_group("sampler", "as the arguments of gpufields.Sampler")
    for name, options in _SAMPLER_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **options)

    main = _Parser(prog="gpufields", description="Exact Gaussian random fields on regular grids.")
    main.add_argument("--version", action="version", version=f"gpufields {__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    sample = commands.add_parser("sample", parents=[shared], help="draw fields into a file")
    sample.add_argument("-o", "--output", required=True, help="a .npy, .nc, .zarr or .png path")
    sample.add_argument(
        "--overwrite",
        action="store_true",
        help="replace a NetCDF file or Zarr store even if it holds other data",
    )
    sample.add_argument("--seed", type=int, help="default: a fresh one, which is printed")
    sample.add_argument("--count", type=int, help="how many fields; adds a leading axis")
    sample.add_argument("--start", type=int, default=0, help="the index of the first field")
    commands.add_parser("plan", parents=[shared], help="print the plan without drawing")
    doctor = commands.add_parser("doctor", help="list the back ends, check each against NumPy, and time it")
    doctor.add_argument("--size", type=int, default=2048, help="the side of the timed field (default: 2048)")
    return main


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def sampler(args: argparse.Namespace) -> Sampler:
    def given(flags: dict[str, Any]) -> dict[str, Any]:
        return {name: _single(getattr(args, name)) for name in flags if getattr(args, name) is not None}

    parameters, fields = given(_MODEL_FLAGS), dataclasses.fields(MODELS[args.model])
    for name in parameters.keys() - {field.name for field in fields}:
        raise ValueError(f"--{name} does not apply to --model {args.model}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in parameters:
            raise ValueError(f"--model {args.model} needs --{field.name}")
    if args.rotation:
        side = math.isqrt(len(args.rotation))
        if side**2 != len(args.rotation):
            raise ValueError(f"--rotation needs {len(args.shape) ** 2} numbers, got {len(args.rotation)}")
        parameters["rotation"] = np.reshape(args.rotation, (side, side))
    model = MODELS[args.model](**parameters)
    if args.nugget is not None:
        model += classical.Nugget(variance=args.nugget)
    return Sampler(
        model, Grid(args.shape, _single(args.spacing), _single(args.origin)), **given(_SAMPLER_FLAGS)
    )
