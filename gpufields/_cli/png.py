"""Fields as a PNG, one pixel a point, so that a plain install can show its work."""

import math
import struct
import zlib

import numpy as np

MOST_FIELDS = 64
_GAP = 4
_WHITE = 255
# From navy through teal to pale yellow; lightness rises throughout, so it also reads in grey.
_STOPS = np.array([(18, 16, 64), (38, 78, 142), (32, 146, 150), (136, 200, 112), (252, 240, 160)])
_RAMP = [
    np.interp(np.linspace(0, len(_STOPS) - 1, _WHITE), range(len(_STOPS)), channel) for channel in _STOPS.T
]
_PALETTE = np.transpose(_RAMP).round().astype(np.uint8).tobytes() + b"\xff\xff\xff"


def picture(fields: np.ndarray) -> bytes:
    """Lines or planes side by side, on one colour scale, with axis 0 across and axis 1 up."""
    low, span = fields.min(), np.ptp(fields) or 1
    scaled = (fields - low) / span
    tiles = [_line(x) if x.ndim == 1 else (x.T[::-1] * (_WHITE - 1)).round() for x in scaled]
    height, width = (n + _GAP for n in tiles[0].shape)
    across = len(tiles) if len(tiles) <= 3 and fields.ndim == 3 else math.ceil(math.sqrt(len(tiles)))
    sheet = np.full((math.ceil(len(tiles) / across) * height - _GAP, across * width - _GAP), _WHITE, np.uint8)
    for k, tile in enumerate(tiles):
        top, left = k // across * height, k % across * width
        sheet[top : top + height - _GAP, left : left + width - _GAP] = tile
    return _encode(sheet)


def _line(values: np.ndarray, width: int = 900, height: int = 300) -> np.ndarray:
    if len(values) < 2 * width:
        values = np.interp(np.linspace(0, len(values) - 1, 2 * width), range(len(values)), values)
    y = (1 - values) * (height - 1)
    starts = np.arange(width) * (len(y) - 1) // width
    top = np.minimum.reduceat(np.minimum(y[:-1], y[1:]), starts)
    bottom = np.maximum.reduceat(np.maximum(y[:-1], y[1:]), starts)
    rows = np.arange(height)[:, None]
    return np.where((rows >= top - 0.6) & (rows <= bottom + 0.6), 40, _WHITE)


def _encode(pixels: np.ndarray) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 3, 0, 0, 0)  # 8-bit palette
    rows = zlib.compress(np.pad(pixels, [(0, 0), (1, 0)]).tobytes(), 3)  # each row starts with its filter, 0
    parts = (b"IHDR", header), (b"PLTE", _PALETTE), (b"IDAT", rows), (b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts)
