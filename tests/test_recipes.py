"""Runs the tutorial and the recipes as they are written, on the smallest real brain."""

import re

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from nipype_conn.bids import names
from nipype_conn.core.labels import LabelTable
from nipype_conn.io.files import json_text, write_text
from nipype_conn.io.matrices import write_matrix
from tests.cli.test_layouts import DWI, HOME, MASK, T1W, aparc_aseg, as_qsiprep, put, put_moved
from tests.helpers import SHARED, copy_writable, follow, matrix, run, save, templateflow_home

pytestmark = [pytest.mark.shared, pytest.mark.slow]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(templateflow_home(tmp_path / "templateflow")))
    return tmp_path


def anatomy():
    """An aparc+aseg whose white matter is all of the brain that is no region."""
    (labels, affine), mask = aparc_aseg(), nib.load(HOME / MASK)
    inside = resample_from_to(mask, (labels.shape, affine), order=0).get_fdata() > 0
    labels[inside & (labels == 0)] = 2
    return labels, affine


def write_raw(folder):
    for end in ("nii.gz", "bval", "bvec"):
        put(HOME / f"{DWI}.{end}", folder / f"raw/sub-02/dwi/sub-02_dwi.{end}")


def test_the_tutorials_participant(folder):
    copy_writable(SHARED / "pepolar", folder / "raw")
    said = follow("tutorial.md", "One participant", folder)
    assert "(100, 100) weighted streamlines" in said
    assert (folder / "connectome.png").stat().st_size > 10_000
    assert "laid onto fsaverage" in (folder / "connectomes/sub-01.html").read_text()


def test_the_tutorials_finding(folder):
    table = LabelTable.of(f"region{number}" for number in range(8))
    rng = np.random.default_rng(0)
    rows = ["participant_id\tgroup"]
    for number, group in enumerate(["control", "patient"] * 8):
        weights = np.triu(rng.normal(100, 5, (8, 8)), 1)
        weights[2, 5] -= 40 * (group == "patient")
        label = f"sub-{number:02}"
        prefix = folder / "connectomes" / label / "dwi" / f"{label}_atlas-Few"
        path = names.matrix(prefix, "sift2", "streamlines")
        write_text(names.sidecar(path), json_text({"FormatVersion": 3, "Units": "1"}))
        write_matrix(path, weights + weights.T, table, table)
        rows.append(f"{label}\t{group}")
    write_text(folder / "raw/participants.tsv", "\n".join(rows))
    said = follow("tutorial.md", "The finding", folder)
    assert re.search(r"p_corrected\n\d+ +region2 +region5 +[34]\d\.", said)
    assert "region2" in (folder / "connectomes/group.html").read_text()


def test_qsiprep(folder):
    as_qsiprep(copy_writable(HOME, folder / "qsiprep/sub-02"), "ACPC", keep_table=True)
    follow("recipes.md", "QSIPrep", folder)
    assert matrix(folder / "connectomes/sub-02", "crosssection").shape == (100, 100)


def test_raw_bids(folder):
    write_raw(folder)
    follow("recipes.md", "Raw BIDS", folder)
    found = matrix(folder / "connectomes/sub-02", "crosssection").fillna(0).to_numpy()
    assert found[:50, :50].sum() > 3 * found[:50, 50:].sum() > 0


def test_hcp(folder):
    scan = folder / "hcp/100307/T1w/Diffusion"
    for end, name in {"nii.gz": "data.nii.gz", "bval": "bvals", "bvec": "bvecs"}.items():
        put(HOME / f"{DWI}.{end}", scan / name)
    put(HOME / MASK, scan / "nodif_brain_mask.nii.gz")
    save(scan.parent / "aparc+aseg.nii.gz", *anatomy())
    follow("recipes.md", "Human Connectome Project", folder)
    assert matrix(folder / "connectomes/sub-100307", "crosssection").shape == (83, 83)


def test_freesurfer(folder):
    write_raw(folder)
    t1w = nib.load(HOME / T1W)
    put_moved(t1w.get_fdata(dtype="f4"), t1w.affine, folder / "freesurfer/sub-02/mri/brain.mgz")
    put_moved(*anatomy(), folder / "freesurfer/sub-02/mri/aparc+aseg.mgz")
    follow("recipes.md", "FreeSurfer", folder)
    found = matrix(folder / "connectomes/sub-02", "crosssection")
    assert found.loc["ctx-lh-precentral", "ctx-lh-postcentral"] > 1


@pytest.mark.mrtrix
def test_mrtrix(folder):
    copy_writable(SHARED / "mrtrix-files/SIFT_phantom", folder)
    # The phantom's mask is its white matter alone, and the recipe asks for the brain's.
    run("maskfilter", "mask.mif", "dilate", "brain.mif", "-npass", 2, cwd=folder)
    follow("recipes.md", "For MRtrix3 users", folder)
    expected = np.loadtxt(folder / "sift2.csv", delimiter=",")
    np.testing.assert_allclose(matrix(folder / "connectomes", "sift2"), expected, rtol=0.05)
