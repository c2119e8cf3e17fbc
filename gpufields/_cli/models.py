"""The model that the flags describe: by name, or as it prints. The text is parsed, never evaluated."""

import ast
import dataclasses
import math
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from .._data.inference.fitting import Fit
from .._models.base import Model, summands
from .._models.catalogue import BUILT_IN
from .._models.coregional import Coregional
from .._models.nugget import Nugget
from .._models.orientation import orientation
from .._support.arguments import checks

#: The models, by their names in lower case with hyphens, such as "powered-exponential".
MODELS: dict[str, Any] = {re.sub("(?<=.)(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in BUILT_IN}
_CALLS: dict[str, Any] = MODELS | {"coregional": Coregional, "orientation": orientation}
_LONGEST_TEXT = 10_000
_EXAMPLE = '"Spherical(length=900, variance=0.59) + Nugget(variance=0.05)"'
#: What follows the model in the text of a fit. To Python it is a comment.
_MEAN_LABEL = "# fitted mean:"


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


def text_of(fit: Fit) -> str:
    """The fitted model and mean, in the form that --model takes."""
    return f"{fit.model}  {_MEAN_LABEL} {float(fit.mean)}" if math.isfinite(fit.mean) else str(fit.model)


def fitted_mean(text: str) -> float | None:
    """The mean in a text from `text_of`, if it has one."""
    _, label, mean = text.partition(_MEAN_LABEL)
    try:
        return float(mean) if label else None
    except ValueError:
        raise ValueError(f"--model must end with a number after {_MEAN_LABEL!r}; got {mean!r}") from None


def model_of(args: Namespace, parameters: dict[str, Any], ndim: int, z_points_down: bool) -> Model:
    """`parameters` are the model's flags that were given."""
    orient = partial(_orientation, z_points_down)
    rotation = _rotation_of_flags(args, ndim, orient)
    if args.model in MODELS:
        model = _named(args, parameters, rotation, ndim)
        defaults = _defaults_of(MODELS[args.model], parameters)
    elif parameters:
        raise ValueError(
            f"--{min(parameters)} does not apply to a model that is written out: put it in --model"
        )
    else:
        tree = _parsed(args.model)
        model, defaults = _ModelReader(rotation, orient).model(tree), _defaults_in(tree)
    model = model if args.nugget is None else model + Nugget(variance=args.nugget)
    if args.normal_scores and len(summands(model)) == 1:  # the default variance is that of the scores
        defaults = [each for each in defaults if each[1] == "length"]
    if defaults and args.data and not args.fit:
        kind, keyword = defaults[0]
        remedy = f"--{keyword}" if args.model in MODELS else f"{kind}({keyword}=...)"
        raise ValueError(
            f"--data needs the {keyword} of {kind} in the data's own units, not the default of 1: give "
            f"{remedy}, or estimate it with --fit"
        )
    return model


def _defaults_of(kind: Any, keywords: Collection[str | None]) -> list[tuple[str, str]]:
    """The model's name with each parameter that has units, and that the keywords leave at its default."""
    fields = [field.name for field in dataclasses.fields(kind)]
    with_units = ["scale"] if "scale" in fields else ["length", "variance"]
    return [(kind.__name__, name) for name in with_units if name in fields and name not in keywords]


def _defaults_in(node: ast.AST) -> list[tuple[str, str]]:
    """As `_defaults_of`, for a model's text. One factor of a product, or a matrix, can state the variance."""
    if isinstance(node, ast.Call) and (
        kind := MODELS.get(_known(ast.unparse(node.func).removeprefix("gf.")))
    ):
        return _defaults_of(kind, [each.arg for each in node.keywords])
    parts = [
        _defaults_in(child) for child in ast.iter_child_nodes(node) if not isinstance(child, ast.operator)
    ]
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    is_scaled = not is_sum and any(all(keyword == "length" for _, keyword in part) for part in parts)
    return [each for part in parts for each in part if each[1] == "length" or not is_scaled]


def _orientation(z_points_down: bool, *angles: Any, **named_angles: Any) -> np.ndarray:
    """`orientation` takes z as up. If it points down, mirror the axes, and reverse one to keep a rotation."""
    matrix = orientation(*angles, **named_angles)
    return matrix * np.outer([1, 1, -1], [1, 1, -1]) + 0.0 if z_points_down and len(matrix) == 3 else matrix


def _rotation_of_flags(args: Namespace, ndim: int, orient: Callable[..., np.ndarray]) -> np.ndarray | None:
    if args.azimuth is args.dip is args.rake is None:
        return None
    if args.angle is not None or args.rotation:
        raise ValueError("give --azimuth, --dip and --rake, or else --angle or --rotation")
    if ndim == 3:
        return orient(args.azimuth or 0, args.dip or 0, args.rake or 0)
    if ndim != 2 or args.dip or args.rake:
        raise ValueError(f"--azimuth needs 2 or 3 axes, and --dip and --rake need 3; the grid has {ndim}")
    return orient(args.azimuth or 0)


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


def _parsed(text: str) -> ast.expr:
    if len(text) > _LONGEST_TEXT:
        raise ValueError(f"--model is limited to {_LONGEST_TEXT} characters")
    try:
        return ast.parse(" ".join(text.split()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "too deeply nested")
        raise ValueError(f"--model cannot be read ({reason}): write it like {_EXAMPLE}") from None


class _ModelReader:
    """It knows numbers, lists, the models, `orientation`, `+` and `*`."""

    def __init__(self, rotation: np.ndarray | None, orient: Callable[..., np.ndarray]) -> None:
        #: The rotation is for each term that has several lengths and no turn of its own.
        self._rotation, self._has_turned, self._orient = rotation, False, orient

    def model(self, tree: ast.expr) -> Model:
        try:
            model = self._value(tree)
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise ValueError(f"--model: {error}") from None
        if not isinstance(model, Model):
            raise ValueError(f"--model must be a model, like {_EXAMPLE}")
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
        return (self._orient if kind is orientation else kind)(*map(self._value, call.args), **keywords)
