"""The processor that machine code is made for."""

from __future__ import annotations

import os
from functools import cache

import numba
from llvmlite import binding as llvm

from epiuq.errors import located, one_of, warn

# What $EPIUQ_CPU may be on x86-64: LLVM's name for each, and a feature that it needs.
_LEVELS = {
    "generic": ("x86-64", "sse2"),
    "avx2": ("x86-64-v3", "avx2"),
    "avx512": ("x86-64-v4", "avx512dq"),
    "x86-64": ("x86-64", "sse2"),
    "x86-64-v2": ("x86-64-v2", "sse4.2"),
    "x86-64-v3": ("x86-64-v3", "avx2"),
    "x86-64-v4": ("x86-64-v4", "avx512dq"),
}


@cache
def host() -> tuple[str, str]:
    """Return the name and the features of this machine's processor."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of some processors
        return llvm.get_host_cpu_name(), ""


def numba_settings() -> tuple[str | None, str | None, bool]:
    """Return what NUMBA_CPU_NAME, NUMBA_CPU_FEATURES and NUMBA_ENABLE_AVX say."""
    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    return name, features, os.environ.get("NUMBA_ENABLE_AVX") != "0"


@cache
def processor() -> tuple[str, str]:
    """Return the name and features to compile for: by $EPIUQ_CPU, by numba's settings, or the
    host's.
    """
    asked = os.environ.get("EPIUQ_CPU", "").strip().lower()
    if asked not in ("", "native"):
        with located("EPIUQ_CPU"):
            name, needed = _LEVELS[one_of("target", asked, [*_LEVELS, "native"])]
        if f"+{needed}" in host()[1].split(","):
            return name, ""
        if asked == "generic":
            return "generic", ""
        warn(f"this processor lacks {needed}, so EPIUQ_CPU={asked} is set aside. Lower it.")
    own_name, features, allows_avx = numba_settings()
    if own_name or features is not None:
        return own_name or "generic", features or ""
    return host() if allows_avx or "+avx" not in host()[1] else ("x86-64-v2", "")


def has_wide_vectors() -> bool:
    """Return whether code is made for AVX-512."""
    name, features = processor()
    return name == "x86-64-v4" or "+avx512f" in features.split(",")
