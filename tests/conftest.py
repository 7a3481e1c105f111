import fcntl
import os
import shutil
import subprocess
from importlib.util import find_spec

import pytest
from hypothesis import settings

from nipype_conn import InputError
from nipype_conn.methods.voxel.opencl_devices import find_device
from nipype_conn.simulation.dataset import write_phantom
from nipype_conn.simulation.phantom import build_phantom
from nipype_conn.simulation.signals import spiral_scheme
from tests.browser import open_browser
from tests.cluster import PROGRAMS, find_program
from tests.helpers import BIN, HOSTILE, SHARED, STUDY_FLAGS, run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# With a test on every processor none is idle. Its own tests turn it on.
os.environ["NIPYPE_CONN_COMPILE_AHEAD"] = "0"


@pytest.fixture(scope="session", autouse=True)
def no_templateflow(tmp_path_factory):
    """Keep tests off the user's TemplateFlow folder; one that lists nothing fetches nothing."""
    (home := tmp_path_factory.mktemp("templateflow")).joinpath("README").touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(home))
        yield


def has_pocl():
    try:
        return find_device("Portable Computing Language", threads=2)
    except InputError:
        return None


def can_mount():
    command = ["unshare", "--mount", "--map-root-user", "mount", "-t", "tmpfs", "none", "/mnt"]
    return shutil.which("unshare") and not subprocess.run(command, capture_output=True).returncode


NEEDS = {
    "browser": (shutil.which("chromium") and shutil.which("chromedriver"), "no Chromium on PATH"),
    "slurm": (all(map(find_program, PROGRAMS)), "SLURM's and munge's daemons are not installed"),
    "mount": (can_mount(), "no file system can be mounted in a namespace"),
    "mrtrix": (shutil.which("dwi2fod"), "MRtrix3 is not on PATH"),
    "validator": ((BIN / "bids-validator-deno").exists(), "the BIDS validator is not installed"),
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


@pytest.fixture(scope="session")
def study(tmp_path_factory, worker_id, phantom, gradients):
    """Two participants and their results by every method, made once. Do not write to them."""
    base = tmp_path_factory.getbasetemp()
    home = (base if worker_id == "master" else base.parent) / "study"
    bids, out = home / "bids", home / "out"
    with home.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (out / "group.html").exists():
            write_phantom(bids, phantom, gradients, participants=2)
            for table in bids.glob("*/anat/*.tsv"):
                for name, hostile in HOSTILE.items():
                    table.write_text(table.read_text().replace(name, hostile))
            run(BIN / "nipype-conn", bids, out, "participant", *STUDY_FLAGS)
            run(BIN / "nipype-conn", bids, out, "group")
    return bids, out


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with open_browser(tmp_path_factory.mktemp("chromium")) as driver:
        yield driver


@pytest.fixture
def dataset(pristine, tmp_path):
    return shutil.copytree(pristine, tmp_path / "bids")


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
