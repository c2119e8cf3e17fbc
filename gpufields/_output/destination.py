"""Where output goes: what may be replaced, and how, so that no run loses what was there."""

import os
from dataclasses import dataclass
from pathlib import Path

from .._machine.extras import optional
from .ownership import foreign_contents, is_zarr_store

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
    #: Whether a NetCDF file or Zarr store may be replaced whatever it holds.
    overwrite: bool
    #: What the user calls it: a flag, or an argument.
    name: str

    @classmethod
    def checked(cls, text: str | os.PathLike[str], overwrite: bool, name: str) -> "Destination":
        """Fail before any work if the output cannot be written."""
        suffix, path = Path(text).suffix.lower(), Path(text).expanduser().resolve()
        if suffix not in _NEEDS:
            raise ValueError(f"{name} must end in {', '.join(_NEEDS)}; got {str(text)!r}")
        if not path.parent.is_dir():
            raise ValueError(f"{name} is in {path.parent}, which is not a directory: create it first")
        if path.suffix.lower() != suffix:
            raise ValueError(f"{name} {text} is a link to {path}, which is of another format")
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
        if self.overwrite or self.format not in (".nc", ".zarr"):  # the others hold one array by design
            return
        if foreign := foreign_contents(path):
            permission = "--overwrite" if self.name.startswith("-") else "overwrite=True"
            raise ValueError(
                f"{self.name} {path} holds what gpufields did not write ({', '.join(sorted(foreign)[:5])}): "
                f"choose another name, or pass {permission} to delete it all"
            )


def overlap(first: Path, second: Path) -> bool:
    """Whether they are one file, or one lies in the other, also by a link or in another letter case."""

    def is_within(inner: Path, outer: Path) -> bool:
        return inner == outer or (
            outer.exists() and any(x.exists() and x.samefile(outer) for x in (inner, *inner.parents))
        )

    return is_within(first, second) or is_within(second, first)
