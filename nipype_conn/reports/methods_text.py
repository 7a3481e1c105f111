"""The methods paragraph: a sentence for each step that the outputs' sidecars name."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from nipype_conn.reports.references import REFERENCES

Facts = dict[str, Any]  # a step's parameters and findings


class MethodsText(NamedTuple):
    """A paragraph with numbered citations, and what they cite."""

    paragraph: str
    references: list[str]


def _shells(facts: Facts) -> str:
    return f"b = {', '.join(f'{shell:.0f}' for shell in facts['Shells'])} s/mm²"


def _csd(facts: Facts) -> str:
    model = "constrained spherical deconvolution [@csd]"
    if facts["Tissues"] > 1:
        model = "multi-tissue constrained spherical deconvolution [@msmt]"
    engine = "nipype-conn, with DIPY's spherical harmonics [@dipy]"
    if facts["Engine"] == "mrtrix":
        engine = "MRtrix3 [@mrtrix], with unsupervised responses [@response]"
    return (
        f"Fibre orientation distributions (fODFs) of order {facts['HarmonicOrder']} were fitted "
        f"to {_shells(facts)} by {model} in {engine}."
    )


def _tracking(facts: Facts) -> str:
    by_mrtrix = facts["Engine"] == "mrtrix"
    tracker = "iFOD2 [@ifod2]" if by_mrtrix else "DIPY's probabilistic tracker [@dipy]"
    act = ", under anatomical constraints [@act]" * facts["AnatomicallyConstrained"]
    return (
        f"With {tracker}, {facts['Streamlines']:,} streamlines of {facts['min_length']:g} to "
        f"{facts['max_length']:g} mm were tracked, with a largest angle of "
        f"{facts['max_angle']:g}° and random seed {facts['random_seed']}{act}."
    )


def _counting(facts: Facts) -> str:
    where = "at its seed" if facts["AtSeedsOnly"] else "in every voxel that it crossed"
    return (
        f"Each of {facts['SourceVoxels']:,} source voxels was given its strongest target, by "
        f"counting each of {facts['Streamlines']:,} streamlines {where} [@passthrough]."
    )


_SENTENCES: dict[str, Callable[[Facts], str]] = {
    "BrainMask": lambda f: "A brain mask was computed from the mean b0." * f["Computed"],
    "FitTensor": lambda f: f"Tensors were fitted to {_shells(f)} by weighted least squares.",
    "RegisterT1w": lambda _: "The T1-weighted image was registered rigidly to the scan.",
    "WarpAtlas": lambda _: "The atlas was warped from MNI space.",
    "SegmentTissues": lambda f: f"Tissues were classified from the {f['Source']}.",
    "FitCsd": _csd,
    "FitQball": lambda f: (
        f"Q-ball ODFs were fitted to b = {f['Shell']} s/mm² and deconvolved [@qball]."
    ),
    "RegionsInMask": lambda f: (
        f"Regions were extended {f['distance']:g} mm into the tracking mask." * (f["distance"] > 0)
    ),
    "FodfGraphConnectome": lambda f: (
        f"The most probable path between every two regions was found in the {f['graph']} "
        f"fODF-weighted graph [@fodfgraph], without amplitudes under {f['threshold']:.0%} of a "
        "voxel's largest."
    ),
    "MarkovOperator": lambda f: (
        f"Probabilistic tracking was computed as a Markov chain [@markov] over "
        f"{f['MaskVoxels']:,} voxels, with a cone of {f['max_angle']:g}° and the fODF raised to "
        f"the power {f['power']:g}."
    ),
    "DiffusionConnectome": lambda f: (
        f"An anisotropic diffusion equation [@diffusion] was solved from each region by the "
        f"{f['scheme']} scheme, up to a horizon of {f['Horizon']:,.0f} s."
    ),
    "VoxelMask": lambda f: (
        f"Cheapest paths were found between all {f['MaskVoxels']:,} voxels with FA above "
        f"{f['fa_threshold']:g} [@voxel]."
    ),
    "VoxelClusters": lambda f: (
        f"These voxels were clustered by their {f['partners']} strongest partners with the Markov "
        f"cluster algorithm [@mcl] ({'mcl' if f['Engine'] == 'mcl' else 'SciPy'}, inflation "
        f"{f['inflation']:g})."
    ),
    "Tractography": _tracking,
    "PassthroughCounts": _counting,
    "Sift2": lambda _: "Whole-brain streamlines were weighted by SIFT2 [@sift2].",
    "StreamlineConnectome": lambda f: (
        f"Then {f['Streamlines']:,} whole-brain streamlines were assigned to the regions within "
        f"{f['end_distance']:g} mm of their ends."
    ),
    "GraphMeasures": lambda _: "Graph measures follow NetworkX's definitions [@networkx].",
}


def describe_methods(sidecars: list[dict[str, Any]]) -> MethodsText:
    """Describe the steps behind some outputs, each different one once."""
    steps = [step for sidecar in sidecars for step in sidecar.get("Steps", ())]
    if not steps:
        return MethodsText("", [])

    def versions(name: str) -> str:
        found = {sidecar.get("SoftwareVersions", {}).get(name) for sidecar in sidecars}
        return " and ".join(sorted(found - {None}))

    sentences = [
        f"Connectivity was estimated with nipype-conn {versions('nipype-conn')}, which is built on "
        f"Nipype {versions('nipype')} [@nipype]."
    ]
    sentences += [
        describe(step["Parameters"] | step["Findings"])
        for name, describe in _SENTENCES.items()
        for step in steps
        if step["Name"] == name
    ]
    text = " ".join(filter(None, dict.fromkeys(sentences)))
    cited = list(dict.fromkeys(re.findall(r"\[@(\w+)\]", text)))
    numbered = re.sub(r"\[@(\w+)\]", lambda key: f"[{cited.index(key[1]) + 1}]", text)
    return MethodsText(numbered, [REFERENCES[key] for key in cited])
