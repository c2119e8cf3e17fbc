"""Files are written beside their destinations, and then take their places: all of them, or none."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..._support.machine.signals import ignore_interruptions
from .destination import Destination

#: What GDAL keeps beside a file: statistics or a CRS, overviews, and masks. Old ones would spoil a new file.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
#: On Windows, files from a private folder would stay private wherever they are moved.
_FOLDER_MODE = 0o777 if os.name == "nt" else 0o700


@contextlib.contextmanager
def drafts_of(destinations: Sequence[Destination]) -> Iterator[list[Path]]:
    """A path to write to for each. They take their places if the block succeeds, and else vanish."""
    drafts: list[Path] = []
    #: Each move that has been made, from one path to another.
    moves: list[tuple[Path, Path]] = []
    try:
        for destination in destinations:
            folder = destination.path.parent / f".gpufields-{secrets.token_hex(6)}"
            drafts.append(folder / f"new{destination.format}")
            folder.mkdir(_FOLDER_MODE)
        yield drafts
        ignore_interruptions()
        for k, (destination, draft) in enumerate(zip(destinations, drafts)):
            _check_apart(destination, destinations[:k])
            try:
                _put_in_place(draft, destination, moves, is_last=k == len(drafts) - 1)
            except OSError as error:
                raise destination.in_use(error) from None
        moves.clear()
    finally:
        ignore_interruptions()
        for source, target in reversed(moves):
            os.replace(target, source)  # if this fails too, the folders stay, with the old files in them
        for draft in drafts:
            shutil.rmtree(draft.parent, ignore_errors=True)


def _check_apart(destination: Destination, placed: Sequence[Destination]) -> None:
    """A disk that ignores case shows only now that two new names are one."""
    for other in placed:
        if destination.path.exists() and destination.path.samefile(other.path):
            raise ValueError(f"{destination.name} is the same file as {other.name}: choose another name")


def _put_in_place(
    draft: Path, destination: Destination, moves: list[tuple[Path, Path]], is_last: bool
) -> None:
    def move(source: Path, target: Path) -> None:
        if source.exists():
            os.replace(source, target)
            moves.append((source, target))

    path, old = destination.path, draft.with_name("old")
    for ending in _SIDECARS if destination.format in (".tif", ".tiff", ".nc") else ():
        move(Path(f"{path}{ending}"), Path(f"{old}{ending}"))
        move(Path(f"{draft}{ending}"), Path(f"{path}{ending}"))
    if path.is_file() and draft.is_file():
        shutil.copymode(path, draft)
    # The last move is never undone, so a file can be replaced in one step. A folder cannot.
    if not (is_last and draft.is_file()):
        move(path, old)
    move(draft, path)
