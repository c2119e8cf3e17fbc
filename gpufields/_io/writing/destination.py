"""Where output goes: what may be replaced, and how, so that no run loses what was there."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..._support.machine.extras import optional
from ..._support.machine.signals import postponed
from .ownership import foreign_contents, is_zarr_store

PathLike = str | os.PathLike[str]
#: The optional packages that each format needs, and the extra that brings them.
_NEEDS = {
    ".npy": ((), ""),
    ".csv": ((), ""),
    ".png": ((), ""),
    ".vti": ((), ""),
    ".nc": (("xarray", "h5netcdf", "h5py"), "io"),
    ".zarr": (("xarray", "zarr"), "io"),
    ".tif": (("rasterio",), "gis"),
    ".tiff": (("rasterio",), "gis"),
}


@dataclass(frozen=True)
class Destination:
    """An output path that has been checked."""

    path: Path
    #: Whether an existing file may be replaced even if gpufields did not write it.
    overwrite: bool
    #: What the user calls it: a flag, or an argument.
    name: str

    @classmethod
    def checked(
        cls, text: PathLike, overwrite: bool, name: str, in_use: Mapping[str, PathLike | None]
    ) -> "Destination":
        """Fail before any work if the output cannot be written.

        `in_use` has the job's inputs and other outputs, by flag or argument. None of them is ever replaced.
        """
        suffix, path = Path(text).suffix.lower(), Path(text).expanduser().resolve()
        if suffix not in _NEEDS:
            raise ValueError(f"{name} must end in {', '.join(_NEEDS)}; got {str(text)!r}")
        if not path.parent.is_dir():
            raise ValueError(f"{name} is in {path.parent}, which is not a directory: create it first")
        if path.suffix.lower() != suffix:
            raise ValueError(f"{name} {text} is a link to {path}, which is of another format")
        for other_name, other in in_use.items():
            if other and _overlap(path, Path(other).expanduser().resolve()):
                raise ValueError(f"{name} is the same file as {other_name}: choose another name")
        modules, extra = _NEEDS[suffix]
        for module in modules:
            optional(module, extra)
        destination = cls(path, overwrite, name)
        destination.check_replaceable()
        if os.name == "nt" and path.exists():
            try:
                path.rename(path)  # Windows refuses this while another program holds the file
            except OSError as error:
                raise destination.in_use(error) from None
        return destination

    @property
    def format(self) -> str:
        return self.path.suffix.lower()

    def in_use(self, error: OSError) -> OSError:
        return OSError(
            f"{self.name} {self.path} cannot be replaced ({error.strerror or error}), so no file was "
            "changed: close it in the programs that hold it open, such as QGIS, or choose another name"
        )

    def check_replaceable(self) -> None:
        path = self.path
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return
        if self.format == ".zarr" and path.is_dir() and not any(path.iterdir()):
            return
        is_store = self.format == ".zarr" and is_zarr_store(path)
        if not (path.is_file() or is_store):
            raise ValueError(
                f"{self.name} {path} exists, and is neither a file nor a Zarr store: choose another name"
            )
        with postponed():  # an interruption would leave HDF5 or GDAL in a broken state
            foreign = [] if self.overwrite else foreign_contents(path)
        if foreign:
            permission = "--overwrite" if self.name.startswith("-") else "overwrite=True"
            raise ValueError(
                f"{self.name} {path} may hold what gpufields did not write "
                f"({', '.join(sorted(foreign)[:5])}): choose another name, or pass {permission}"
            )


def _overlap(first: Path, second: Path) -> bool:
    """Whether they are one file, or one lies in the other, also by a link or in another letter case."""

    def is_within(inner: Path, outer: Path) -> bool:
        return inner == outer or (
            outer.exists() and any(x.exists() and x.samefile(outer) for x in (inner, *inner.parents))
        )

    return is_within(first, second) or is_within(second, first)
