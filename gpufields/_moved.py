"""Modules that stored pickles name, and where their contents are now. No entry may ever be dropped."""

import importlib
import sys

_MOVED = {
    "_cache": "._planner.caching",
    "_conditioning.sampler": "._samplers.conditional",
    "_dask": "._samplers.dask",
    "_grid": "._geometry.grid",
    "_models.classical": ".",
    "_models.mixtures": ".",
    "_sampler": "._samplers.sampler",
}


def install_aliases(package: str) -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{package}.{old}"] = importlib.import_module(new, package)
