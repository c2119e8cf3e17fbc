"""The PNG writer: a preview with one panel per field. It uses Pillow, so it needs no optional package.

A one-dimensional field is drawn as a line plot. Any other is drawn as a colour image of its first two axes.
"""

import math
from pathlib import Path

import numpy as np

from ..._support.arrays.rows import slabs
from .content import Content, foreign_by_source_attribute

#: The largest number of panels in a picture.
_MAX_FIELDS = 64
#: The largest number of grid points shown, over all panels.
_MAX_PIXELS = 2**28
#: The width of the white space between panels.
_GAP_PIXELS = 4
#: The width and height of the panel of a one-dimensional field.
_LINE_PLOT_PIXELS = (900, 300)
#: A small picture is enlarged by a whole factor until its longer side reaches this length.
_MIN_SIDE_PIXELS = 512
#: The largest number of images placed in a single row. More are arranged in a near-square grid.
_MAX_PANELS_IN_ONE_ROW = 3
#: Indices into the palette, in which 0 to 254 are the colour ramp and 255 is white.
_LINE_COLOUR = 40
_BORDER_COLOUR = 190
_WHITE = 255
#: The RGB colours that the ramp interpolates, from navy through teal to pale yellow. Lightness increases
#: throughout, so the picture also works in greyscale.
_RAMP_COLOURS = np.array([(18, 16, 64), (38, 78, 142), (32, 146, 150), (136, 200, 112), (252, 240, 160)])


def check(content: Content) -> None:
    """Raise unless the content is on a grid and small enough to show."""
    fields = math.prod(content.leading_shape)
    if not 1 <= fields <= _MAX_FIELDS:
        raise ValueError(f"a .png shows 1 to {_MAX_FIELDS} fields: lower --count, or write .npy")
    if fields * math.prod(content.on_grid(".png")[0].shape[:2]) > _MAX_PIXELS:
        raise ValueError("a .png shows up to 2**28 points: write .tif or .zarr")


def write(path: Path, content: Content) -> tuple[float, float]:
    """Draw the panels, with axis 0 across and axis 1 up. Return the (low, high) of their common scale."""
    from PIL import Image, ImageDraw, PngImagePlugin

    fields = _middle_planes(content.on_grid(".png")[1])
    is_finite = np.isfinite(fields)
    finite = fields if is_finite.all() else fields[is_finite]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    span, are_planes = high - low or 1, fields.ndim == 3
    is_one_row = are_planes and len(fields) <= _MAX_PANELS_IN_ONE_ROW
    columns = len(fields) if is_one_row else math.ceil(math.sqrt(len(fields)))
    rows = math.ceil(len(fields) / columns)
    width, height = fields.shape[1:] if are_planes else _LINE_PLOT_PIXELS
    zoom = math.ceil(_MIN_SIDE_PIXELS / max(columns * width, rows * height))
    width, height = zoom * width, zoom * height
    canvas = Image.new(
        "L",
        (columns * (width + _GAP_PIXELS) - _GAP_PIXELS, rows * (height + _GAP_PIXELS) - _GAP_PIXELS),
        _WHITE,
    )
    for k, values in enumerate(fields):
        left, top = k % columns * (width + _GAP_PIXELS), k // columns * (height + _GAP_PIXELS)
        if are_planes:
            picture = Image.fromarray(_palette_indices(values, low, span)).transpose(
                Image.Transpose.ROTATE_90
            )
            canvas.paste(picture.resize((width, height), Image.Resampling.NEAREST), (left, top))
        else:
            pen = ImageDraw.Draw(canvas)
            pen.rectangle((left, top, left + width - 1, top + height - 1), outline=_BORDER_COLOUR)
            vertices = _line_vertices((values - low) / span) * (width - 1, height - 1) + (left, top)
            pen.line(vertices.ravel().tolist(), _LINE_COLOUR)
    canvas.putpalette(_palette())
    metadata = PngImagePlugin.PngInfo()
    metadata.add_text("Source", content.attributes["source"])
    # Higher compression levels gain little on a random field.
    canvas.save(path, "PNG", compress_level=3, pnginfo=metadata)
    return low, high


def foreign_contents(path: Path) -> list[str]:
    """Reasons not to replace an existing file: an empty list if gpufields wrote it."""
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:
        return foreign_by_source_attribute(picture.info.get("Source"))


def _palette_indices(plane: np.ndarray, low: float, span: float) -> np.ndarray:
    """Map `[low, low + span]` to the ramp and non-finite values to white, in cache-sized blocks of rows."""
    shades = np.empty(plane.shape, np.uint8)
    for rows in slabs(*plane.shape):
        scaled = (plane[rows] - low) / span
        shades[rows] = np.where(np.isfinite(scaled), (scaled * (_WHITE - 1)).round(), _WHITE)
    return shades


def _middle_planes(content: Content) -> np.ndarray:
    """Each field's slice through the middle of the axes after the second, shaped `(fields, *shape[:2])`."""
    shape = content.domain.shape
    first = len(content.leading_shape) + len(shape[:2])
    middle = tuple(slice(n // 2, n // 2 + 1) for n in shape[2:])
    if content.batch_size is None:
        planes = [content.piece((*(slice(0, n) for n in content.shape[:first]), *middle))]
    else:
        planes = [values[(slice(None),) * first + middle].copy() for _, values in content.pieces()]
    planes = [each.reshape(-1, *shape[:2]) for each in planes]
    return planes[0] if len(planes) == 1 else np.concatenate(planes)


def _line_vertices(values: np.ndarray) -> np.ndarray:
    """The `(n, 2)` vertices, in the unit square with y down, of a line plot of values in [0, 1].

    A field longer than the plot is wide is reduced to its minimum and maximum in each column of pixels.
    """
    runs = np.array_split(values, min(len(values), _LINE_PLOT_PIXELS[0]))
    y = np.array([(np.fmin.reduce(run), np.fmax.reduce(run)) for run in runs]).ravel()
    return np.column_stack([np.repeat(np.linspace(0, 1, len(runs)), 2), 1 - y])[np.isfinite(y)]


def _palette() -> bytes:
    """The 256 RGB triples of the palette: the colour ramp, and then white."""
    positions = np.linspace(0, len(_RAMP_COLOURS) - 1, _WHITE)
    ramp = [np.interp(positions, range(len(_RAMP_COLOURS)), channel) for channel in _RAMP_COLOURS.T]
    return np.transpose(ramp).round().astype(np.uint8).tobytes() + b"\xff\xff\xff"
