import os
import shutil
import subprocess
import sys
from subprocess import PIPE

import pytest
from llvmlite import binding as llvm

from nipype_conn.core.package import HOME
from nipype_conn.core.processors import LEVELS, PORTABLE, best_level

KERNEL = """
from nipype_conn.core.kernels import kernel
from nipype_conn.core.between import FACTOR

@kernel()
def times(x):
    return FACTOR * x
"""
CALL = "from nipype_conn.core.trial import times as f; print(f(1), len(f.stats.cache_hits))"


@pytest.fixture
def core(tmp_path):
    """A copy of the package's core, with a kernel of its own."""
    core = tmp_path / "nipype_conn" / "core"
    shutil.copytree(HOME / "core", core, ignore=shutil.ignore_patterns("__pycache__"))
    (core.parent / "__init__.py").touch()
    (core / "trial.py").write_text(KERNEL)
    (core / "between.py").write_text("from nipype_conn.core.factor import FACTOR")
    (core / "factor.py").write_text("FACTOR = 2")
    return core


def started(core, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", CALL]
    return subprocess.Popen(command, cwd=core.parents[1], env=env | variables, stdout=PIPE)


def cache_hits(process):
    return int(process.communicate()[0].split()[1])


def test_processes_that_need_one_kernel_compile_it_once(core):
    assert sorted(map(cache_hits, [started(core) for _ in range(3)])) == [0, 1, 1]


def test_an_image_uses_the_kernels_that_it_holds_for_the_processors_level(core, tmp_path):
    features = [name for name, present in llvm.get_host_cpu_features().items() if present]
    if not (level := best_level(features)):
        pytest.skip("this processor has no AVX2")
    assert cache_hits(started(core, NUMBA_CPU_NAME=level, NUMBA_CPU_FEATURES="")) == 0
    # As Numba would choose where it cannot write to the package.
    elsewhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserWideCacheLocator"}
    elsewhere["XDG_CACHE_HOME"] = str(tmp_path / "home")
    assert cache_hits(started(core, **elsewhere, **{PORTABLE: "1"})) == 1
    assert not list(tmp_path.glob("home/**/*.nbc"))
    assert cache_hits(started(core, **elsewhere)) == 0
    assert list(tmp_path.glob("home/**/*.nbc"))


def test_a_level_needs_all_of_its_features():
    assert best_level(LEVELS["x86-64-v4"]) == "x86-64-v4"
    assert best_level(LEVELS["x86-64-v4"] - {"avx512vl"}) == "x86-64-v3"
    assert best_level(LEVELS["x86-64-v4"] - {"fma"}) is None


def test_cached_code_follows_imported_source_and_processor(core, tmp_path):
    def call(factor, **variables):
        (core / "factor.py").write_text(f"FACTOR = {factor}")
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        said = subprocess.check_output([sys.executable, "-B", "-c", CALL], cwd=tmp_path, env=env)
        return *map(int, said.split()), len(list(tmp_path.rglob("*.nb?")))

    # The result, whether it came from the cache, and the files there.
    assert call(2) == (2, 0, 1)
    assert call(2, NUMBA_CPU_NAME="generic") == (2, 0, 2)
    assert call(2) == (2, 1, 2)
    assert call(3) == (3, 0, 1)


def test_no_kernel_uses_numbas_own_cache():
    assert [path for path in HOME.rglob("*.py") if "cache=True" in path.read_text()] == []
