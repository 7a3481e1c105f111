import os
import shutil
from importlib.util import find_spec

import pytest
from hypothesis import settings

from nipype_conn import InputError
from nipype_conn.bids.simulated import write_phantom
from nipype_conn.methods.voxel.opencl import find_device
from nipype_conn.models.phantom import build_phantom
from nipype_conn.models.simulation import spiral_scheme
from tests.helpers import SHARED

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def has_pocl():
    try:
        return find_device("Portable Computing Language", threads=2)
    except InputError:
        return None


NEEDS = {
    "mrtrix": (shutil.which("dwi2fod"), "MRtrix3 is not on PATH"),
    "cupy": (find_spec("cupy"), "CuPy is not installed"),
    "mcl": (shutil.which("mcl"), "mcl is not on PATH"),
    "opencl": (has_pocl(), "pyopencl or PoCL is not installed"),
    "shared": (SHARED.is_dir(), "the test data is not in ../shared/data"),
}


def pytest_runtest_setup(item):
    for marker, (present, reason) in NEEDS.items():
        if item.get_closest_marker(marker) and not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def gradients():
    return spiral_scheme([1500], 30)


@pytest.fixture(scope="session")
def phantom(gradients):
    return build_phantom(gradients, voxel_mm=3.5)


@pytest.fixture(scope="session")
def pristine(tmp_path_factory, phantom, gradients):
    """A coarse phantom as a dataset of one participant. Do not write to it."""
    root = tmp_path_factory.mktemp("pristine")
    write_phantom(root, phantom, gradients, participants=1)
    return root


@pytest.fixture
def dataset(pristine, tmp_path):
    return shutil.copytree(pristine, tmp_path / "bids")


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
