"""What a bug report needs to know of the machine and its software."""

from __future__ import annotations

import platform
from importlib import metadata

from epiuq.compiler.llvm import cache
from epiuq.compiler.llvm.cpu import host, processor
from epiuq.solvers.options import settings_for
from epiuq.version import __version__

_PACKAGES = (
    "numpy", "scipy", "numba", "llvmlite", "xarray", "pandas", "SALib", "chaospy", "numpoly",
    "matplotlib", "h5netcdf", "python-libsbml", "distributed", "zarr",
)  # fmt: skip
_VECTOR_FEATURES = ("sse2", "sse4.2", "avx", "avx2", "fma", "avx512f", "avx512dq", "neon", "sve")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _cache_use() -> str:
    uses = []
    for folder in cache.folders():
        sizes = [size for _, size, _ in cache.entries(folder)]
        uses.append(f"{folder} ({len(sizes):,} files, {sum(sizes) / 1e6:.0f} MB)")
    return "; ".join(uses) or "none can be used"


def information() -> str:
    name, features = host()
    present = [each for each in _VECTOR_FEATURES if f"+{each}" in features.split(",")]
    lines = {
        "epiuq": __version__,
        "Python": f"{platform.python_version()} ({platform.python_implementation()})",
        "system": platform.platform(),
        "processor": f"{name}, with {', '.join(present) or 'unknown features'}",
        "compiled for": processor()[0],
        "threads": settings_for("ode", {}).threads,
        "cache": _cache_use(),
        "cache limit": f"{cache.MAX_BYTES / 1e6:.0f} MB",
        **{package: _version(package) for package in _PACKAGES},
    }
    return "\n".join(f"{key:16}{value}" for key, value in lines.items())
