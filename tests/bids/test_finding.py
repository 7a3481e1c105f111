import pytest

from nipype_conn import InputError
from nipype_conn.bids.atlases import find_atlas
from nipype_conn.bids.scans import find_scans


@pytest.fixture
def tree(tmp_path):
    # Folders above the dataset look like entities, and must not count as any.
    root = tmp_path / "ses-9" / "run-7_space-MNI"

    def make(*names):
        for name in names:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).touch()
        return root

    return make


def test_sessions_and_runs_get_their_own_files(tree):
    root = tree(
        "dwi.bval",
        "atlas-A_dseg.tsv",
        "dseg.tsv",
        "sub-1/anat/sub-1_run-5_atlas-A_dseg.nii.gz",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-01_dwi.nii.gz",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-01_desc-preproc_dwi.nii.gz",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-02_desc-preproc_dwi.nii",
        "sub-1/ses-a/dwi/._sub-1_ses-a_run-03_desc-preproc_dwi.nii",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-02_desc-preproc_dwi.bval",
        "sub-1/ses-a/dwi/sub-1_ses-a_desc-preproc_dwi.bvec",
        "sub-1/ses-a/dwi/sub-1_ses-a_desc-brain_mask.nii.gz",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-02_desc-brain_mask.nii.gz",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-01_label-WM_mask.nii.gz",
        "sub-1/ses-b/dwi/sub-1_ses-b_dwi.nii.gz",
        "sub-1/ses-b/anat/sub-1_ses-b_atlas-A_dseg.nii.gz",
        "sub-10/dwi/sub-10_dwi.nii.gz",
    )
    first, second, third = find_scans(root, "sub-1")
    assert [first.name, second.name, third.name] == [
        "sub-1_ses-a_run-01",
        "sub-1_ses-a_run-02",
        "sub-1_ses-b",
    ]
    assert first.image.entities["desc"] == "preproc"
    assert first.dwi_files()["bval_file"] == root / "dwi.bval"
    assert "run-02" in second.dwi_files()["bval_file"].name
    assert first.mask_file().name == "sub-1_ses-a_desc-brain_mask.nii.gz"
    assert "run-02" in second.mask_file().name
    assert third.mask_file() is None
    assert find_atlas(first, None).image.name == "sub-1_run-5_atlas-A_dseg.nii.gz"
    assert find_atlas(third, "A").image.name == "sub-1_ses-b_atlas-A_dseg.nii.gz"
    assert find_atlas(third, "A").table == root / "atlas-A_dseg.tsv"
    assert [scan.name for scan in find_scans(root, "1", ["ses-b"])] == ["sub-1_ses-b"]


@pytest.mark.parametrize(
    ("scan", "atlas", "found"),
    [
        ("space-T1w_", "", True),
        ("space-ACPC_", "space-ACPC_", True),
        ("space-ACPC_", "", False),
        ("", "space-MNI152NLin6Asym_", False),
    ],
)
def test_an_atlas_must_share_the_scans_space(tree, scan, atlas, found):
    root = tree(
        f"sub-1/dwi/sub-1_{scan}dwi.nii", f"sub-1/anat/sub-1_{atlas}atlas-A_dseg.nii", "dseg.tsv"
    )
    (only,) = find_scans(root, "1")
    if found:
        assert find_atlas(only, None).table is None
    else:
        with pytest.raises(InputError, match="no atlas in the space"):
            find_atlas(only, None)


def test_ambiguity_is_refused(tree):
    atlases = ["atlas-A", "atlas-B_desc-x", "atlas-B_desc-y"]
    root = tree(
        "sub-1/dwi/sub-1_desc-preproc_dwi.nii",
        "sub-1/dwi/sub-1_dwi.bval",
        "sub-1/dwi/sub-1_dwi.bvec",
        *(f"sub-1/anat/sub-1_{atlas}_dseg.nii" for atlas in atlases),
        "sub-2/dwi/sub-2_dwi.nii",
        "sub-2/dwi/sub-2_dwi.nii.gz",
        "sub-3/dwi/sub-1_dwi.nii",
    )
    (scan,) = find_scans(root, "1")
    with pytest.raises(InputError, match=r"several atlases \(A, B\)"):
        find_atlas(scan, None)
    with pytest.raises(InputError, match="both atlas B"):
        find_atlas(scan, "B")
    with pytest.raises(InputError, match=r"no \.bvec"):
        scan.dwi_files()
    with pytest.raises(InputError, match="several versions"):
        find_scans(root, "2")
    with pytest.raises(InputError, match="another participant"):
        find_scans(root, "3")
