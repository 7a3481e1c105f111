"""Kinds of processor. An image cannot know its own, so it holds kernels for levels of x86-64."""

import platform
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

PORTABLE = "NIPYPE_CONN_PORTABLE_KERNELS"
_AVX2 = {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_AVX512 = {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
LEVELS = {"x86-64-v4": _AVX2 | _AVX512, "x86-64-v3": _AVX2}


def best_level(features: Collection[str]) -> str | None:
    """Return the highest level that a processor with these features, by LLVM's names, can run."""
    return next((level for level, needed in LEVELS.items() if needed.issubset(features)), None)


@cache
def processor_name() -> str:
    """Return the model's name where Linux tells it, and else the architecture's."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith("model name")), platform.machine())
    return platform.machine()
