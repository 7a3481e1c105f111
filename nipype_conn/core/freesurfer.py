"""The regions of a FreeSurfer ``aparc+aseg``."""

from pathlib import Path

import numpy as np

from nipype_conn.core.atlas import read_labels, relabel
from nipype_conn.core.errors import InputError
from nipype_conn.core.images import Image
from nipype_conn.core.tables import LabelTable

# From 1001 on the left and 2001 on the right. The fourth is the corpus callosum, and is unused.
_CORTEX = """
bankssts caudalanteriorcingulate caudalmiddlefrontal - cuneus entorhinal fusiform inferiorparietal
inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual medialorbitofrontal
middletemporal parahippocampal paracentral parsopercularis parsorbitalis parstriangularis
pericalcarine postcentral posteriorcingulate precentral precuneus rostralanteriorcingulate
rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal supramarginal frontalpole
temporalpole transversetemporal insula
"""
_NUCLEI = {
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
}


def region_table() -> LabelTable:
    """Return the 68 Desikan-Killiany regions, 14 nuclei and the brainstem."""
    rows = [(16, "Brain-Stem", "n/a", "subcortex")]
    for side, word in enumerate(("Left", "Right")):
        rows += [
            (ids[side], f"{word}-{name}", word[0], "subcortex") for name, ids in _NUCLEI.items()
        ]
        rows += [
            (1000 * (side + 1) + number, f"ctx-{word[0].lower()}h-{name}", word[0], "cortex")
            for number, name in enumerate(_CORTEX.split(), 1)
            if name != "-"
        ]
    ids, names, sides, structures = zip(*sorted(rows), strict=True)
    return LabelTable(ids, names, {"hemisphere": sides, "structure": structures})


def is_aparc_aseg(labels: np.ndarray) -> bool:
    """Tell whether white matter, thalami and cortex have an aparc+aseg's numbers."""
    found = set(np.unique(labels).tolist())
    # An atlas numbered 1, 2, 3, ... has those too, and 100 as well.
    return found >= {2, 41, 10, 49} and 1001 <= max(found) <= 2035 and 100 not in found


def read_regions(path: Path) -> tuple[Image, LabelTable]:
    """Read an ``aparc+aseg`` without its white matter, ventricles and cerebellum."""
    (labels, grid), table = read_labels(path), region_table()
    if not np.isin(labels, table.ids[15:]).any():
        raise InputError(f"{path} has no Desikan-Killiany cortex; give an aparc+aseg, or a table")
    return Image(relabel(labels, {label: label for label in table.ids}), grid), table
