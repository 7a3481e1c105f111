import multiprocessing

import numba
import numpy as np
import pytest

from nipype_conn.cli.compile import main
from nipype_conn.core import lanes
from nipype_conn.core.compiling import SWITCH, compiling_ahead, usual_variants
from nipype_conn.core.package import HOME
from nipype_conn.core.signatures import described, named, numba_type
from nipype_conn.methods.markov.crosssection.ends import Ends
from nipype_conn.statistics.modules import find_modules


@pytest.mark.parametrize(
    "value",
    [
        np.zeros((2, 3), np.float32).T,
        np.zeros(4, bool)[::2],
        np.frombuffer(b"text", np.uint8),
        (1, 2.0, None, True, np.uint64(1)),
        lanes.width(48),
        (),
        Ends(np.zeros(1, int), np.zeros(1, int)),
        Ends(np.zeros(1, int), np.zeros(1, np.int32)),
    ],
)
def test_a_type_survives_its_description(value):
    assert numba_type(described(numba.typeof(value))) == numba.typeof(value)


def test_a_call_finds_the_kernel_that_was_compiled_ahead():
    (variant,) = (own for own in usual_variants() if own.kernel.endswith(":_move_nodes"))
    variant.compile()
    find_modules(np.ones((3, 3)))
    assert len(named(variant.kernel).signatures) == 1


@pytest.mark.slow
def test_every_listed_kernel_compiles(tmp_path, monkeypatch):
    """If one does not, record the list again: see benchmarks/first_run.py."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(["--nprocs", "1"]) == 0
    assert len(list(tmp_path.glob("nipype-conn/compiled/*"))) == len(usual_variants())


def test_a_helper_compiles_only_what_is_needed_and_only_once(tmp_path, monkeypatch):
    monkeypatch.delenv(SWITCH)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    modules = [HOME / "statistics/modules.py"]
    before = set(multiprocessing.active_children())
    with compiling_ahead(modules):
        (helper,) = set(multiprocessing.active_children()) - before
        helper.join(300)
    assert [path.name.split(".")[1] for path in tmp_path.rglob("*.nbc")] == ["_move_nodes"]
    with compiling_ahead(modules):
        assert set(multiprocessing.active_children()) == before


def test_the_helper_ends_with_the_run(tmp_path, monkeypatch):
    monkeypatch.delenv(SWITCH)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = set(multiprocessing.active_children())
    with compiling_ahead([HOME / "tracking/native_engine.py"]):
        (helper,) = set(multiprocessing.active_children()) - before
    assert helper.exitcode < 0
