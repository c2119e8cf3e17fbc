"""The model that the flags describe: by name, or as it prints. The text is parsed, never evaluated."""

import ast
import dataclasses
import math
import re
from argparse import ArgumentTypeError, Namespace
from typing import Any

import numpy as np

from .._arguments import checks
from .._models.base import Model
from .._models.catalogue import BUILT_IN
from .._models.coregional import Coregional
from .._models.nugget import Nugget
from .._models.orientation import orientation

#: The models, by their names in lower case with hyphens, such as "powered-exponential".
MODELS: dict[str, Any] = {re.sub("(?<=.)(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in BUILT_IN}
_CALLS: dict[str, Any] = MODELS | {"coregional": Coregional, "orientation": orientation}
_LONGEST_TEXT = 10_000


def name_or_text(text: str) -> str:
    """The name in `MODELS` for any spelling of it, such as Matérn; or else a model written out."""
    if "(" in text:
        return text
    if (name := _known(text)) not in MODELS:
        raise ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(MODELS)})")
    return name


def _known(text: str) -> str:
    letters = re.sub("[-_]", "", text.lower().replace("é", "e"))
    return next((name for name in _CALLS if name.replace("-", "") == letters), "")


def model_of(args: Namespace, parameters: dict[str, Any], ndim: int) -> Model:
    """`parameters` are the model's flags that were given."""
    rotation = _orientation(args, ndim)
    if args.model in MODELS:
        model = _named(args, parameters, rotation, ndim)
    elif parameters:
        raise ValueError(
            f"--{min(parameters)} does not apply to a model that is written out: put it in --model"
        )
    else:
        model = _ModelReader(rotation).model(args.model)
    return model if args.nugget is None else model + Nugget(variance=args.nugget)


def _orientation(args: Namespace, ndim: int) -> np.ndarray | None:
    if args.azimuth is args.dip is args.rake is None:
        return None
    if args.angle is not None or args.rotation:
        raise ValueError("give --azimuth, --dip and --rake, or else --angle or --rotation")
    if ndim == 3:
        return orientation(args.azimuth or 0, args.dip or 0, args.rake or 0)
    if ndim != 2 or args.dip or args.rake:
        raise ValueError(f"--azimuth needs 2 or 3 axes, and --dip and --rake need 3; the grid has {ndim}")
    return orientation(args.azimuth or 0)


def _named(args: Namespace, parameters: dict[str, Any], rotation: np.ndarray | None, ndim: int) -> Model:
    kind = MODELS[args.model]
    fields = dataclasses.fields(kind)
    if unknown := parameters.keys() - {field.name for field in fields}:
        raise ValueError(f"--{min(unknown)} does not apply to --model {args.model}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in parameters:
            raise ValueError(f"--model {args.model} needs --{field.name}")
    if args.rotation:
        side = math.isqrt(len(args.rotation))
        if side**2 != len(args.rotation):
            raise ValueError(f"--rotation needs {ndim**2} numbers, got {len(args.rotation)}")
        rotation = np.reshape(args.rotation, (side, side))
    elif rotation is not None and not isinstance(parameters.get("length"), list):
        raise ValueError("--azimuth and --dip turn a model with several lengths: give --length for each axis")
    model: Model = kind(**parameters | ({} if rotation is None else {"rotation": rotation}))
    return model


class _ModelReader:
    """It knows numbers, lists, the models, `orientation`, `+` and `*`."""

    def __init__(self, rotation: np.ndarray | None) -> None:
        #: The rotation is for each term that has several lengths and no turn of its own.
        self._rotation, self._has_turned = rotation, False

    def model(self, text: str) -> Model:
        example = '"Spherical(length=900, variance=0.59) + Nugget(variance=0.05)"'
        if len(text) > _LONGEST_TEXT:
            raise ValueError(f"--model is limited to {_LONGEST_TEXT} characters")
        try:
            model = self._value(ast.parse(" ".join(text.split()), mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", "too deeply nested")
            raise ValueError(f"--model cannot be read ({reason}): write it like {example}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"--model: {error}") from None
        if not isinstance(model, Model):
            raise ValueError(f"--model must be a model, like {example}")
        if self._rotation is not None and not self._has_turned:
            raise ValueError(
                "--azimuth and --dip turn the terms that have several lengths, but --model has none"
            )
        return model

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value) if value is None or type(value) in (int, float, str):
                return value
            case ast.Name(id="inf" | "pi" as name):
                return getattr(math, name)
            case ast.Tuple(elts=items) | ast.List(elts=items):
                return tuple(map(self._value, items))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -1 * self._operand(operand)
            case ast.BinOp(op=ast.Add(), left=left, right=right):
                return self._operand(left) + self._operand(right)
            case ast.BinOp(op=ast.Mult(), left=left, right=right):
                return self._operand(left) * self._operand(right)
            case ast.BinOp(op=ast.Div(), left=left, right=right) if divisor := self._operand(right):
                return self._operand(left) / divisor
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="gf"), attr=name)):
                return self._called(name, node)
        raise ValueError(f"{ast.unparse(node)!r} is neither a number nor a model")

    def _operand(self, node: ast.expr) -> Any:
        value = self._value(node)
        return value if isinstance(value, Model) else checks.real(value, ast.unparse(node))

    def _called(self, name: str, call: ast.Call) -> Any:
        kind = _CALLS.get(_known(name))
        if kind is None:
            raise ValueError(f"{name} is not one of {', '.join(each.__name__ for each in _CALLS.values())}")
        if call.args and kind in BUILT_IN:
            raise ValueError(f"{name} takes its numbers by name, as in length=900")
        keywords = {str(each.arg): self._value(each.value) for each in call.keywords}
        if len(keywords) < len(call.keywords):
            raise ValueError(f"{name} has a keyword twice")
        can_turn = isinstance(keywords.get("length"), tuple) and not keywords.keys() & {"angle", "rotation"}
        if can_turn and self._rotation is not None:
            keywords["rotation"], self._has_turned = self._rotation, True
        return kind(*map(self._value, call.args), **keywords)
