"""Fields as a PNG, so that a plain install can show its work."""

import math
from pathlib import Path

import numpy as np

from ..._support.arrays.rows import slabs
from .content import Content, foreign_unless_ours

_MAX_FIELDS = 64
_MAX_PIXELS = 2**28
#: The pixels between fields.
_GAP = 4
#: The width and height of the plot of a one-dimensional field, in pixels.
_LINE_SIZE = (900, 300)
#: A small picture is enlarged until its longer side has this many pixels.
_MIN_SIDE = 512
#: Up to this many planes stand in one row.
_MAX_IN_ONE_ROW = 3
#: Indices into the palette, which is a ramp and then white.
_INK, _FRAME, _WHITE = 40, 190, 255
# From navy through teal to pale yellow; lightness rises throughout, so it also reads in grey.
_STOPS = np.array([(18, 16, 64), (38, 78, 142), (32, 146, 150), (136, 200, 112), (252, 240, 160)])


def check(content: Content) -> None:
    fields = math.prod(content.leading)
    if not 1 <= fields <= _MAX_FIELDS:
        raise ValueError(f"a .png shows 1 to {_MAX_FIELDS} fields: lower --count, or write .npy")
    if fields * math.prod(content.on_grid(".png")[0].shape[:2]) > _MAX_PIXELS:
        raise ValueError("a .png shows up to 2**28 points: write .tif or .zarr")


def write(path: Path, content: Content) -> tuple[float, float]:
    """Lines or planes side by side, with axis 0 across and axis 1 up. It returns the ends of their scale."""
    from PIL import Image, ImageDraw, PngImagePlugin

    fields = _middle_planes(content.on_grid(".png")[1])
    is_finite = np.isfinite(fields)
    finite = fields if is_finite.all() else fields[is_finite]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    span, are_planes = high - low or 1, fields.ndim == 3
    is_one_row = are_planes and len(fields) <= _MAX_IN_ONE_ROW
    columns = len(fields) if is_one_row else math.ceil(math.sqrt(len(fields)))
    rows = math.ceil(len(fields) / columns)
    width, height = fields.shape[1:] if are_planes else _LINE_SIZE
    zoom = math.ceil(_MIN_SIDE / max(columns * width, rows * height))
    width, height = zoom * width, zoom * height
    sheet = Image.new("L", (columns * (width + _GAP) - _GAP, rows * (height + _GAP) - _GAP), _WHITE)
    for k, values in enumerate(fields):
        left, top = k % columns * (width + _GAP), k // columns * (height + _GAP)
        if are_planes:
            picture = Image.fromarray(_shades(values, low, span)).transpose(Image.Transpose.ROTATE_90)
            sheet.paste(picture.resize((width, height), Image.Resampling.NEAREST), (left, top))
        else:
            pen = ImageDraw.Draw(sheet)
            pen.rectangle((left, top, left + width - 1, top + height - 1), outline=_FRAME)
            vertices = _outline((values - low) / span) * (width - 1, height - 1) + (left, top)
            pen.line(vertices.ravel().tolist(), _INK)
    sheet.putpalette(_palette())
    metadata = PngImagePlugin.PngInfo()
    metadata.add_text("Source", content.attributes["source"])
    sheet.save(path, "PNG", compress_level=3, pnginfo=metadata)  # higher levels gain little on a random field
    return low, high


def foreign(path: Path) -> list[str]:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:
        return foreign_unless_ours(picture.info.get("Source"))


def _shades(plane: np.ndarray, low: float, span: float) -> np.ndarray:
    """Indices into the palette. They are computed a few rows at a time, which stay in the cache."""
    shades = np.empty(plane.shape, np.uint8)
    for rows in slabs(*plane.shape):
        scaled = (plane[rows] - low) / span
        shades[rows] = np.where(np.isfinite(scaled), (scaled * (_WHITE - 1)).round(), _WHITE)
    return shades


def _middle_planes(content: Content) -> np.ndarray:
    """Each field's plane along its first two axes, through the middle of the others."""
    shape = content.domain.shape
    first = len(content.leading) + len(shape[:2])
    middle = tuple(slice(n // 2, n // 2 + 1) for n in shape[2:])
    if content.batch is None:
        planes = [content.piece((*(slice(0, n) for n in content.shape[:first]), *middle))]
    else:
        planes = [values[(slice(None),) * first + middle].copy() for _, values in content.pieces()]
    planes = [each.reshape(-1, *shape[:2]) for each in planes]
    return planes[0] if len(planes) == 1 else np.concatenate(planes)


def _outline(values: np.ndarray) -> np.ndarray:
    """Vertices in the unit square. A long line keeps the least and the greatest value of each column."""
    runs = np.array_split(values, min(len(values), _LINE_SIZE[0]))
    y = np.array([(np.fmin.reduce(run), np.fmax.reduce(run)) for run in runs]).ravel()
    return np.column_stack([np.repeat(np.linspace(0, 1, len(runs)), 2), 1 - y])[np.isfinite(y)]


def _palette() -> bytes:
    positions = np.linspace(0, len(_STOPS) - 1, _WHITE)
    ramp = [np.interp(positions, range(len(_STOPS)), channel) for channel in _STOPS.T]
    return np.transpose(ramp).round().astype(np.uint8).tobytes() + b"\xff\xff\xff"
