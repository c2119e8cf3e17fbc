"""Builds the covariance model from --model and the flags for its parameters.

--model is either a name, such as "matern", or an expression in the form that a model prints, such as
"Spherical(length=900) + Nugget(variance=0.05)". A name and its flags are first turned into an expression.
Expressions are interpreted from their syntax tree, and never passed to `eval`.
"""

import ast
import dataclasses
import math
import operator
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import Coregional, Fit, Model, Nugget, orientation
from .._models.base import summands
from .._models.catalogue import BUILT_IN
from .._support.arguments import checks

#: The models, by their names in lower case with hyphens, such as "powered-exponential".
MODELS: dict[str, Any] = {re.sub("(?<=.)(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in BUILT_IN}
#: Everything that an expression may call, by canonical name.
_CALLABLES: dict[str, Any] = MODELS | {"coregional": Coregional, "orientation": orientation}
#: The binary operators that an expression may use.
_OPERATORS = {ast.Add: operator.add, ast.Mult: operator.mul, ast.Div: operator.truediv}
#: An expression to show in error messages.
_EXAMPLE = '"Spherical(length=900, variance=0.59) + Nugget(variance=0.05)"'
#: The labels of the values that `fit_as_text` appends to a model. The parser sees them as comments.
_FIT_LABELS = {"mean": "# fitted mean:", "error_variance": "# fitted error variance:"}


def model_argument(text: str) -> str:
    """The argparse type of --model: an expression unchanged, or the key in `MODELS` of a name like Matérn."""
    if "(" in text:
        return text
    if (name := _canonical_name(text)) not in MODELS:
        raise ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(MODELS)})")
    return name


def _canonical_name(text: str) -> str:
    """The key in `_CALLABLES` that matches, ignoring case, hyphens, underscores and é; or else ""."""
    letters = re.sub("[-_]", "", text.lower().replace("é", "e"))
    return next((name for name in _CALLABLES if name.replace("-", "") == letters), "")


def fit_as_text(fit: Fit) -> str:
    """The fitted model, mean and error variance, in the form that --model takes."""
    text = f"{fit.model}  {_FIT_LABELS['mean']} {' '.join(map(str, np.ravel(fit.mean).tolist()))}"
    is_fitted = "error_variance" in fit.standard_errors
    return f"{text}  {_FIT_LABELS['error_variance']} {fit.error_variance}" if is_fitted else text


def fitted_value(text: str, name: str) -> Any:
    """Read "mean" or "error_variance" back from a text of `fit_as_text`, or return `None` if it is absent.

    The means of several variables are returned as a list.
    """
    _, label, rest = text.partition(_FIT_LABELS[name])
    try:
        numbers = [float(word) for word in rest.partition("#")[0].split() or [rest]] if label else [None]
    except ValueError:
        raise ValueError(f"--model must end with a number after {label!r}; got {rest!r}") from None
    return numbers if len(numbers) > 1 else numbers[0]


def model_from_flags(args: Namespace, parameters: dict[str, Any], ndim: int, z_points_down: bool) -> Model:
    """Build the model from --model, --nugget and the orientation flags.

    `parameters` has the values of flags such as --length. When conditioning without a fit, the length and
    variance must be stated, since a default of 1 is unlikely to suit the data's units.
    """
    if parameters and args.model not in MODELS:
        raise ValueError(f"--{min(parameters)} does not apply to a model written out: put it in --model")
    text = _expression_from_flags(args.model, parameters, ndim) if args.model in MODELS else args.model
    try:
        tree = ast.parse(" ".join(text.split()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "too deeply nested")
        raise ValueError(f"--model cannot be read ({reason}): write it like {_EXAMPLE}") from None
    orient = partial(_orientation, z_points_down)
    model = _evaluated(tree, _rotation_of_flags(args, ndim, orient), orient)
    defaults = _unstated_parameters(tree)
    model = model if args.nugget is None else model + Nugget(variance=args.nugget)
    if args.normal_scores and len(summands(model)) == 1:  # scores have variance 1, the default
        defaults = [each for each in defaults if each[1] == "length"]
    if defaults and args.data and not args.fit:
        kind, keyword = defaults[0]
        remedy = f"--{keyword}" if args.model in MODELS else f"{kind}({keyword}=...)"
        raise ValueError(
            f"--data needs the {keyword} of {kind} in the data's own units, not the default of 1: give "
            f"{remedy}, or estimate it with --fit"
        )
    return model


def _unstated_parameters(node: ast.AST) -> list[tuple[str, str]]:
    """The (model name, parameter) pairs for each length, variance or scale that an expression leaves out.

    A product needs its variance stated only once: by one factor, by a number, or by a coregional matrix.
    """
    if (
        isinstance(node, ast.Call)
        and (name := _canonical_name(ast.unparse(node.func).removeprefix("gf."))) in MODELS
    ):
        fields = [field.name for field in dataclasses.fields(MODELS[name])]
        with_units = {"scale"} if "scale" in fields else {"length", "variance"} & set(fields)
        return [(MODELS[name].__name__, key) for key in sorted(with_units - {x.arg for x in node.keywords})]
    parts = [
        _unstated_parameters(each)
        for each in ast.iter_child_nodes(node)
        if not isinstance(each, ast.operator)
    ]
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    is_scaled = not is_sum and any(all(keyword == "length" for _, keyword in part) for part in parts)
    return [each for part in parts for each in part if each[1] == "length" or not is_scaled]


def _orientation(z_points_down: bool, *angles: Any, **named_angles: Any) -> np.ndarray:
    """The matrix of `orientation`, which assumes that z points up, adapted to data whose z points down.

    The z row is negated to mirror the axes, and the third column to keep the determinant at +1.
    """
    matrix = orientation(*angles, **named_angles)
    return matrix * np.outer([1, 1, -1], [1, 1, -1]) + 0.0 if z_points_down and len(matrix) == 3 else matrix


def _rotation_of_flags(args: Namespace, ndim: int, orient: Callable[..., np.ndarray]) -> np.ndarray | None:
    """The rotation matrix of --azimuth, --dip and --rake, or `None` if none of them is given."""
    if args.azimuth is args.dip is args.rake is None:
        return None
    if ndim == 3:
        return orient(args.azimuth or 0, args.dip or 0, args.rake or 0)
    if ndim != 2 or args.dip or args.rake:
        raise ValueError(f"--azimuth needs 2 or 3 axes, and --dip and --rake need 3; the grid has {ndim}")
    return orient(args.azimuth or 0)


def _expression_from_flags(name: str, parameters: dict[str, Any], ndim: int) -> str:
    """The expression, such as "Matern(nu=1.5)", for a model given by its name and parameter flags."""
    fields = dataclasses.fields(MODELS[name])
    if unknown := parameters.keys() - {field.name for field in fields}:
        raise ValueError(f"--{min(unknown)} does not apply to --model {name}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in parameters:
            raise ValueError(f"--model {name} needs --{field.name}")
    if "rotation" in parameters:
        if (size := np.size(parameters["rotation"])) != ndim**2:
            raise ValueError(f"--rotation needs {ndim**2} numbers, got {size}")
        parameters["rotation"] = np.reshape(parameters["rotation"], (ndim, ndim)).tolist()
    return f"{MODELS[name].__name__}({', '.join(f'{key}={value}' for key, value in parameters.items())})"


def _evaluated(tree: ast.expr, rotation: np.ndarray | None, orient: Callable[..., np.ndarray]) -> Model:
    """Evaluate a syntax tree of numbers, lists, models, `orientation`, `+`, `*` and `/`. Reject all else.

    `rotation` is applied to each term that has one length per axis and no rotation of its own. `orient` is
    the function that stands for `orientation`.
    """
    rotated = []

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant) if constant is None or type(constant) in (int, float, str):
                return constant
            case ast.Name(id="inf" | "pi" as name):
                return getattr(math, name)
            case ast.Tuple(elts=items) | ast.List(elts=items):
                return tuple(map(value, items))
            case ast.UnaryOp(op=ast.USub()):
                return -1 * operand(node.operand)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](operand(node.left), operand(node.right))
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="gf"), attr=name)):
                return called(name, node)
        raise ValueError(f"{ast.unparse(node)!r} is neither a number nor a model")

    def operand(node: ast.expr) -> Any:
        return x if isinstance(x := value(node), Model) else checks.real(x, ast.unparse(node))

    def called(name: str, call: ast.Call) -> Any:
        if (kind := _CALLABLES.get(_canonical_name(name))) is None:
            raise ValueError(
                f"{name} is not one of {', '.join(each.__name__ for each in _CALLABLES.values())}"
            )
        if call.args and kind in BUILT_IN:
            raise ValueError(f"{name} takes its parameters by name, as in length=900")
        keywords = {str(each.arg): value(each.value) for each in call.keywords}
        if len(keywords) < len(call.keywords):
            raise ValueError(f"{name} has a keyword twice")
        can_rotate = isinstance(keywords.get("length"), tuple) and not keywords.keys() & {"angle", "rotation"}
        if can_rotate and rotation is not None:
            keywords["rotation"] = rotation
            rotated.append(call)
        return (orient if kind is orientation else kind)(*map(value, call.args), **keywords)

    try:
        model = value(tree)
    except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"--model: {error}") from None
    if not isinstance(model, Model):
        raise ValueError(f"--model must be a model, like {_EXAMPLE}")
    if rotation is not None and not rotated:
        raise ValueError(
            "--azimuth and --dip rotate terms that have several lengths: give one length per axis"
        )
    return model
