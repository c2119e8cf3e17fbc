"""The flag --vary, which reads a model parameter from a raster so that it varies in space."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from .. import Grid, Model, Varying
from .._io.reading.codes import MissingCodes
from .._io.reading.images import read_image
from .._io.writing.crs import agreed_crs
from .._models.base import summands
from .domains import align_to_grid


def read_parameter_maps(args: Namespace, grid: Grid, crs: Any) -> dict[str, Any]:
    """The values of each --vary parameter on the grid, by parameter name.

    A coarser raster is repeated over blocks of cells. `length` may have several bands or files, and is then a
    tuple with one array per axis.
    """
    bands: dict[str, list[np.ndarray]] = {}
    codes = MissingCodes(not_missing=args.not_missing or ())
    for name, path in args.vary or ():
        try:
            image = read_image(path, "--vary", args.dims, None, codes)
            agreed_crs({"the grid": crs, path: image.georeference and image.georeference.crs}, grid)
            block, raster = align_to_grid(image, grid, on_sphere=False)
        except ValueError as error:
            text = str(error).replace("--data", "the raster").replace("choose one with variable=", "keep one")
            raise ValueError(f"--vary {name}: {text}") from None
        if gaps := np.isnan(raster).sum():
            raise ValueError(
                f"--vary {name}: {path} leaves {gaps} cell(s) without a value: fill or extend it"
            )
        bands.setdefault(name, []).extend(np.kron(band, np.ones(block)) for band in raster)
        if getattr(args, name, None) is not None or (bands[name][1:] and name != "length"):
            raise ValueError(f"{name} is given more than once: keep one flag, file and band for it")
    return {name: tuple(each) if each[1:] else each[0] for name, each in bands.items()}


def with_varying_parameters(model: Model, maps: dict[str, Any]) -> Model:
    """The model with its first term replaced by a `Varying` term, whose parameters `maps` override."""
    first: Any = summands(model)[0]
    fields = {
        each.name: x for each in dataclasses.fields(first) if (x := getattr(first, each.name)) != each.default
    }
    if unknown := maps.keys() - {each.name for each in dataclasses.fields(first)}:
        raise ValueError(f"--vary {min(unknown)} does not apply to the model's first term, {first}")
    return sum(summands(model)[1:], Varying(type(first), **fields | maps))
