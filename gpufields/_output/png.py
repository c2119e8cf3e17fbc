"""Fields as a PNG, one pixel a point, so that a plain install can show its work."""

import math
import struct
import zlib

import numpy as np

MOST_FIELDS = 64
#: In pixels: between fields, and the size of a line's plot.
_GAP, _LINE_WIDTH, _LINE_HEIGHT = 4, 900, 300
#: Up to so many planes stand in one row.
_MOST_IN_A_ROW = 3
#: Indices into the palette, which is a ramp and then white.
_INK, _WHITE = 40, 255
# From navy through teal to pale yellow; lightness rises throughout, so it also reads in grey.
_STOPS = np.array([(18, 16, 64), (38, 78, 142), (32, 146, 150), (136, 200, 112), (252, 240, 160)])


def picture(fields: np.ndarray) -> bytes:
    """Lines or planes side by side, on one colour scale, with axis 0 across and axis 1 up."""
    scaled = (fields - fields.min()) / (np.ptp(fields) or 1)
    are_planes = fields.ndim == 3
    tiles = [_plane(values) if are_planes else _line(values) for values in scaled]
    columns = len(tiles) if are_planes and len(tiles) <= _MOST_IN_A_ROW else math.ceil(math.sqrt(len(tiles)))
    rows = math.ceil(len(tiles) / columns)
    height, width = tiles[0].shape
    sheet = np.full((rows * (height + _GAP) - _GAP, columns * (width + _GAP) - _GAP), _WHITE, np.uint8)
    for k, tile in enumerate(tiles):
        row, column = divmod(k, columns)
        top, left = row * (height + _GAP), column * (width + _GAP)
        sheet[top : top + height, left : left + width] = tile
    return _encode(sheet)


def _plane(values: np.ndarray) -> np.ndarray:
    return (values.T[::-1] * (_WHITE - 1)).round()


def _line(values: np.ndarray) -> np.ndarray:
    """Each column of pixels is inked from the least to the greatest of its values."""
    if len(values) < 2 * _LINE_WIDTH:
        values = np.interp(np.linspace(0, len(values) - 1, 2 * _LINE_WIDTH), range(len(values)), values)
    y = (1 - values) * (_LINE_HEIGHT - 1)
    starts = np.arange(_LINE_WIDTH) * (len(y) - 1) // _LINE_WIDTH
    top = np.minimum.reduceat(np.minimum(y[:-1], y[1:]), starts)
    bottom = np.maximum.reduceat(np.maximum(y[:-1], y[1:]), starts)
    rows, half_stroke = np.arange(_LINE_HEIGHT)[:, None], 0.6
    return np.where((rows >= top - half_stroke) & (rows <= bottom + half_stroke), _INK, _WHITE)


def _palette() -> bytes:
    positions = np.linspace(0, len(_STOPS) - 1, _WHITE)
    ramp = [np.interp(positions, range(len(_STOPS)), channel) for channel in _STOPS.T]
    return np.transpose(ramp).round().astype(np.uint8).tobytes() + b"\xff\xff\xff"


def _encode(pixels: np.ndarray) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0)  # 8 bits, with a palette
    rows = np.pad(pixels, [(0, 0), (1, 0)])  # each starts with its filter, 0
    data = zlib.compress(rows.tobytes(), level=3)  # higher levels gain little on a random field
    chunks = chunk(b"IHDR", header), chunk(b"PLTE", _palette()), chunk(b"IDAT", data), chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)
