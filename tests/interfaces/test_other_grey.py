"""Streamlines that end in grey matter which is no region."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import nipype_conn as nc
from nipype_conn import interfaces
from nipype_conn.core.streamlines import Streamlines
from nipype_conn.io.tck import write_tck
from nipype_conn.workflows import PassthroughSettings, StreamlinesSettings
from tests.helpers import ATLAS, SHARED, edit_image, plan, save, scan_inputs, voxels

pytestmark = pytest.mark.usefixtures("in_tmp")
HOME = SHARED / "brain" / "sub-02"
DK = HOME / "anat" / "sub-02_atlas-DK_dseg"
CORTEX = [*range(1, 35), *range(42, 76)]


def counts(**inputs):
    made = interfaces.StreamlineConnectome(tractogram_file="a.tck", **inputs).run().outputs
    return pd.read_csv(made.count_file, sep="\t", index_col=0)


def test_an_end_in_a_nucleus_reaches_no_cortex():
    # Along x: thalamus, a gap, putamen, insula, and white matter.
    atlas = {"labels_file": save("l.nii", np.uint8([1, 0, 0, 0, 0, 0, 2, 3, 0])[:, None, None])}
    Path("l.tsv").write_text("index\tname\n1\tthalamus\n2\tputamen\n3\tinsula\n")
    atlas["table_file"] = "l.tsv"
    write_tck(
        Path("a.tck"), [Streamlines.of([np.array([[0, 0, 0], [x, 0, 0]]) for x in (5, 6, 8)])]
    )

    chosen = interfaces.TargetRegions(**atlas, reference_file="l.nii").run().outputs
    given = {"source_file": save("s.nii", np.ones((1, 1, 1), np.uint8)), "tractogram_file": "a.tck"}
    given |= {"targets_file": chosen.labels_file, "others_file": chosen.others_file}
    assert voxels(interfaces.PassthroughCounts(**given).run().outputs.count_file).sum() == 1

    edit_image("l.nii", lambda ids: ids * (ids != 2), "cortex.nii")
    atlas["labels_file"] = "cortex.nii"
    assert counts(**atlas).loc["thalamus", "insula"] == 3
    aseg = edit_image("l.nii", lambda ids: np.uint8([2, 10, 12, 3])[ids], "aseg.nii")
    others = interfaces.OtherGreyMatter(**atlas, nuclei_file=aseg).run().outputs.others_file
    assert counts(**atlas, others_file=others).loc["thalamus", "insula"] == 1


def test_the_best_anatomy_is_wired_to_both_methods(dataset, tmp_path):
    cortex = edit_image(
        dataset / f"{ATLAS}.nii.gz", lambda ids: ids * (ids % 8 > 0), tmp_path / "c.nii"
    )
    methods = [StreamlinesSettings(), PassthroughSettings(source=["1"])]

    def source():
        steps = plan(dataset, tmp_path / "out", methods=methods, atlases=[cortex])[0]
        return Path(steps["other_grey_c"].inputs.get_traitsfree().get("nuclei_file", "")).name

    assert source() == "sub-01_atlas-Phantom_dseg.nii.gz"
    (dataset / f"{ATLAS}.tsv").write_text("damaged\t")
    assert source() == ""
    edit_image(cortex, np.copy, dataset / "sub-01/anat/sub-01_desc-aseg_dseg.nii.gz")
    assert source() == "sub-01_desc-aseg_dseg.nii.gz"


@pytest.mark.shared
def test_a_real_cortical_atlas_counts_as_the_whole_atlas_does():
    scan = scan_inputs(HOME.parent, "sub-02/dwi/sub-02_desc-preproc_dwi")
    tensor, mask = interfaces.FitTensor(**scan).run().outputs.tensor_file, scan["mask_file"]
    t1w = HOME / "anat/sub-02_desc-preproc_T1w.nii.gz"
    tissues = interfaces.SegmentTissues(mask_file=mask, tensor_file=tensor, t1w_file=t1w).run()
    own = {"labels_file": f"{DK}.nii.gz", "table_file": f"{DK}.tsv"}
    whole = interfaces.AtlasToGrid(**own, reference_file=mask).run().outputs.get()
    pd.read_csv(own["table_file"], sep="\t").query("structure == 'cortex'").to_csv(
        "c.csv", index=False
    )
    edit_image(whole["labels_file"], lambda ids: ids * np.isin(ids, CORTEX), "c.nii")
    cortex = {"labels_file": "c.nii", "table_file": "c.csv"}
    # A streamline of one point in each grey voxel, which the diagonal counts.
    grey = nib.load(tissues.outputs.dseg_file)
    points = nib.affines.apply_affine(grey.affine, np.argwhere(grey.get_fdata() == 2))
    write_tck(Path("a.tck"), [Streamlines.of(list(points[:, None] + 0.1))])

    def others(atlas, **anatomy):
        step = interfaces.OtherGreyMatter(**atlas, **anatomy).run()
        return step.outputs.others_file, "".join(step.runtime.warnings)

    def excess(**anatomy):
        others_file, warning = others(cortex, **anatomy)
        found = counts(**cortex, others_file=others_file).sum()
        return (found / expected[found.index] - 1).abs(), warning

    expected, worst = counts(**whole).sum(), ["lh-parahippocampal", "lh-insula"]
    unaided, warning = excess()
    assert unaided[worst].min() > 0.05
    assert "no anatomy shows" in warning
    by_labels, warning = excess(nuclei_file=own["labels_file"], nuclei_table_file=own["table_file"])
    assert (by_labels.max(), warning) == (0, "")
    classes = {"dseg_file": tissues.outputs.dseg_file, "anatomical": True}
    by_classes, warning = excess(**classes)
    assert by_classes[worst].sum() < 0.7 * unaided[worst].sum()
    assert "only roughly" in warning
    others_file, warning = others(whole, **classes)
    assert (voxels(others_file).any(), warning) == (False, "")


@pytest.mark.shared
def test_a_phantoms_isotropic_filling_is_no_nucleus():
    anat = SHARED / "isbi2013/sub-01/anat"
    atlas = anat / "sub-01_atlas-Ends_dseg.nii.gz"
    assert not nc.other_grey_matter(atlas, tissues=anat / "sub-01_dseg.nii.gz").get_fdata().any()
