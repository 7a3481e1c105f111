"""The sections of a participant's page that show one scan."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from nipype_conn.anatomy.hemispheres import region_centres, sides_of
from nipype_conn.anatomy.published_names import corrected_names
from nipype_conn.api.graphs import read_strengths
from nipype_conn.bids import names
from nipype_conn.core.colours import distinct_colours
from nipype_conn.core.errors import InputError
from nipype_conn.core.grid import Image
from nipype_conn.core.labels import LabelTable, row_numbers
from nipype_conn.core.records import Measure, Method
from nipype_conn.io.files import read_json
from nipype_conn.io.images import read_tensors, read_volume
from nipype_conn.methods.registry import METHODS, main_measures, measures
from nipype_conn.models.tensor import eigensystem, fractional_anisotropy
from nipype_conn.reports import slices
from nipype_conn.reports.agreement import draw_agreement
from nipype_conn.reports.cortex import cortex_pictures, fit_cortex
from nipype_conn.reports.glass_brain import draw_connectome
from nipype_conn.reports.lesion_sections import lesion_sections
from nipype_conn.reports.matrix_figures import Regions, plain_units, with_units
from nipype_conn.reports.pages import Picture, Section, Table
from nipype_conn.reports.preprocessing_sections import preprocessing_sections
from nipype_conn.reports.scan_view import ScanView
from nipype_conn.reports.streamline_figure import draw_streamlines

_TISSUES = {"CSF": "#56b4e9", "grey matter": "#009e73", "white matter": "#f0e442"}
_AXES = {"left-right": "red", "front-back": "lime", "up-down": "#3050ff"}


def findings(output: Path, step: str) -> dict[str, Any]:
    """Return what a step behind an output found."""
    sidecar = names.sidecar(output)
    steps = read_json(sidecar).get("Steps", []) if sidecar.exists() else []
    return next((known["Findings"] for known in steps if known["Name"] == step), {})


def scan_sections(view: ScanView) -> Iterator[Section]:
    """Show a scan's current outputs."""
    yield from preprocessing_sections(view)
    yield Section("Inputs and models", list(_models(view)))
    for label, (image, table) in view.atlases.items():
        yield from _connectomes(view, label, image, table)
    yield from lesion_sections(view)
    for module in filter(None, (method.sections for method in METHODS)):
        yield from import_module(module).sections(view)


def _models(view: ScanView) -> Iterator[Picture]:
    mask = names.brain_mask(view.scan)
    computed = (findings(mask, "BrainMask") or findings(mask, "Extent")).get("Computed")
    origin = "computed here" if computed else "from the inputs"
    over = ", over the mean b0" if names.reference(view.scan) in view.outputs else ""
    caption = f"The brain mask, {origin}{over}. It should hold the brain alone."
    yield view.over_scan(slices.outlined(view.brain, "#ff5050"), caption)
    if (path := names.segmentation(view.scan, "tissues")) in view.outputs:
        layer = slices.labelled(read_volume(path).data, list(_TISSUES.values()), 0.5)
        source = findings(path, "SegmentTissues").get("Source", "an unknown source")
        yield view.over_scan(layer, f"Tissues, from the {source}.", _TISSUES)
    for label, (image, table) in view.atlases.items():
        colours = distinct_colours(len(table.ids))
        layer = slices.labelled(row_numbers(image.data, table), colours, 0.65)
        caption = f"Atlas {label}, {len(table.ids)} regions. They should follow grey matter."
        yield view.over_scan(layer, caption)
    if (path := names.model_map(view.scan, "tensor", "tensor")) in view.outputs:
        shown = view.slices.cut_from(view.brain)
        tensors = read_tensors(path, view.grid)[shown]
        main = np.abs(eigensystem(tensors)[1][..., -1])
        colour = (main * fractional_anisotropy(tensors)[:, None] / 0.7).clip(0, 1)
        layer = slices.coloured(view.grid.unmask(colour, shown))
        caption = "Colour FA. The corpus callosum should be red, and the internal capsule blue."
        yield Picture.drawn(view.slices.draw, [layer], _AXES, caption=caption)
    if (path := names.streamline_sample(view.scan)) in view.outputs and len(lines := np.load(path)):
        caption = (
            f"{len(lines):,} of the streamlines, in the same colours. They should fill the white "
            "matter."
        )
        yield Picture.drawn(draw_streamlines, lines, caption=caption)


def _connectomes(view: ScanView, label: str, image: Image, table: LabelTable) -> Iterator[Section]:
    prefix = names.with_atlas(view.scan, label)
    centres = region_centres(image, table)
    regions = Regions(table.names, sides_of(table, centres), centres)
    matrices = {}
    pictures = []
    cortex = fit_cortex(image, table, regions.sides)
    for method, measure in _shown_measures(prefix, view.outputs):
        path = names.matrix(prefix, measure.name, method.desc)
        title = method.title_of(measure)
        matrix = read_strengths(path)
        sidecar = read_json(names.sidecar(path))
        if corrected_names(matrix.rows) != corrected_names(table.names):
            raise InputError(f"{path} has other regions than atlas {label} now has; run again")
        matrices[title] = matrix.values
        bar = with_units(measure.name, sidecar["Units"])
        caption = f"{sidecar['Description']}. White is 0, and grey n/a."
        what = (
            matrix.values,
            regions,
            Image(view.brain, view.grid),
            title,
            bar,
            plain_units(sidecar["Units"]),
        )
        picture = Picture.drawn(draw_connectome, *what, caption=caption)
        pictures.append(picture._replace(link=view.link_to(path)))
        if cortex and len(matrices) == 1:
            pictures += cortex_pictures(cortex, matrix.values, regions, bar)
    if matrices:
        yield Section(f"Connectomes on {label}", pictures, _graph_measures(view, prefix))
        caption = (
            "Spearman's r over pairs of regions, the two directions averaged. Distance is "
            "between centres. Methods can agree merely because all favour near regions."
        )
        picture = Picture.drawn(draw_agreement, matrices, centres, caption=caption)
        yield Section(f"Agreement on {label}", [picture])


def _shown_measures(prefix: Path, outputs: list[Path]) -> list[tuple[Method, Measure]]:
    """List the matrices that stand for their methods; the one that we recommend comes first."""

    def is_there(method: Method, measure: Measure) -> bool:
        return names.matrix(prefix, measure.name, method.desc) in outputs

    best = [pair for pair in measures() if pair[1].recommended and is_there(*pair)]
    served = [method for method, _ in best]
    return best + [pair for pair in main_measures() if pair[0] not in served and is_there(*pair)]


def _graph_measures(view: ScanView, prefix: Path) -> Table | None:
    found = {
        f"{method.title}: {measure.name}": findings(path, "GraphMeasures")
        for method, measure in measures()
        if (path := names.node_measures(prefix, measure.name, method.desc)) in view.outputs
    }
    rows = [[name, graph["Length"], *graph["Measures"].values()] for name, graph in found.items()]
    if not rows:
        return None
    note = (
        "On the undirected graph, with no threshold. The first four are means over regions. "
        "Compare participants within a row, and not the rows with each other."
    )
    header = ["weight", "length", *next(iter(found.values()))["Measures"]]
    return Table(header, rows, "Graph measures", note)
