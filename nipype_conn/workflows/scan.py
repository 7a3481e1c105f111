"""What a method asks of a scan's workflow: its models, and its atlases brought to them."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from nipype import Node

from nipype_conn.bids import names
from nipype_conn.bids.atlases import Atlas, find_atlas
from nipype_conn.bids.derivative import Dataset, Output
from nipype_conn.bids.scans import Scan
from nipype_conn.core.errors import InputError
from nipype_conn.core.files import require_file
from nipype_conn.core.images import read_header
from nipype_conn.core.settings import Settings
from nipype_conn.core.tables import LabelTable
from nipype_conn.interfaces import (
    AtlasToGrid,
    FreeSurferRegions,
    RegionsInMask,
    RegisterTemplate,
)
from nipype_conn.workflows.graphs import add_graph_measures, graph_outputs
from nipype_conn.workflows.nodes import Port
from nipype_conn.workflows.preflight import image_gb
from nipype_conn.workflows.requests import Workload
from nipype_conn.workflows.scan_models import ScanModels, ScanOptions, label_outputs

_STREAMLINE_BYTES = 300


class ScanSteps(ScanModels):
    """Builds a scan's workflow. A shared step joins it when a method first asks for its result."""

    def __init__(self, scan: Scan, dataset: Dataset, options: ScanOptions) -> None:
        super().__init__(scan, dataset, options)
        self.tables: dict[Atlas, LabelTable] = {}
        self._known: dict[str, Atlas] = {}
        self._in_space: dict[Atlas, dict[str, Port | Path | None]] = {}
        self._nodes: dict[str, Node] = {}
        self.atlases = list(dict.fromkeys(map(self.find_atlas, options.atlases or (None,))))

    def publish(self, step: Any, outputs: dict[str, Output]) -> None:
        """Save outputs; measure those that are graphs, or remove an unwanted one's measures."""
        unwanted = {}
        for field, output in outputs.items():
            if not (name := names.parse_matrix(output.path)):
                continue
            if output.wanted:
                regions = len(self.tables[self._known[name.atlas]].ids)
                add_graph_measures(self.workflow, Port(step, field), name, regions, self._dataset)
            else:
                for key, made in graph_outputs(name).items():
                    unwanted[f"{name.measure}_{key}"] = made._replace(wanted=False, source=field)
        super().publish(step, outputs | unwanted)

    def workload(self, methods: Sequence[Settings]) -> Workload:
        """Return the sizes that time limits go by."""
        counts = [getattr(settings, "count", 0) for settings in methods]
        if self.options.tractogram and any(counts) and self.tractogram:
            counts = [self.tractogram.stat().st_size // _STREAMLINE_BYTES]
        return Workload(
            regions=max(len(table.ids) for table in self.tables.values()),
            voxels=self.size.brain_voxels,
            volumes=self.size.volumes,
            shells=len(self._checked.gradients.shells),
            streamlines=max(counts, default=0),
        )

    @cached_property
    def tractogram(self) -> Path | None:
        """The user's streamlines for this scan, if any."""
        if self.options.tractogram is None:
            return None
        name = self.options.tractogram.replace("{participant}", self._scan.image.entities["sub"])
        path = Path(name.replace("{scan}", self._scan.name)).absolute()
        self._checked.check_tractogram(path)
        return path

    def atlas_in_space(self, atlas: Atlas) -> dict[str, Port | Path | None]:
        """Return ``labels_file`` and ``table_file``: the atlas aligned, at its own resolution."""
        if atlas not in self._in_space:
            name = f"atlas_{atlas.label}"
            labels: Port | Path = atlas.image
            table: Port | Path | None = atlas.table
            mem_gb = image_gb(read_header(atlas.image))
            if atlas.is_aparc_aseg:
                node = Node(FreeSurferRegions(), name=f"{name}_naming", mem_gb=mem_gb)
                self.feed(node, labels_file=labels)
                labels, table = Port(node, "labels_file"), Port(node, "table_file")
            if atlas.in_mni:
                labels = self._alignment.warped(labels, self._mni, name, mem_gb + 0.3)
            else:
                labels = self._alignment.moved(labels, atlas.frame, name)
            self._in_space[atlas] = {"labels_file": labels, "table_file": table}
        return self._in_space[atlas]

    def atlas_on_grid(self, atlas: Atlas) -> dict[str, Port]:
        """Return ``labels_file`` and ``table_file``: the atlas on the scan's grid."""
        name = f"atlas_{atlas.label}"
        if name not in self._nodes:
            mem_gb = max(image_gb(read_header(atlas.image)), 0.6)
            node = self._nodes[name] = Node(AtlasToGrid(), name=name, mem_gb=mem_gb)
            self.feed(node, **self.atlas_in_space(atlas))
            self.feed(node, reference_file=self.brain_mask, mask_file=self.brain_mask)
            prefix = names.with_atlas(self.prefix, atlas.label)
            self.publish(
                node, label_outputs(prefix, None, "labels_file", "The atlas on the scan's grid")
            )
        return {field: Port(self._nodes[name], field) for field in ("labels_file", "table_file")}

    def regions(self, atlas: Atlas) -> dict[str, Port]:
        """Return ``labels_file`` and ``table_file``: the atlas's regions in white matter."""
        name, on_grid = f"regions_{atlas.label}", self.atlas_on_grid(atlas)
        if name not in self._nodes:
            node = self._nodes[name] = Node(
                RegionsInMask(distance=self.options.region_distance), name=name
            )
            self.feed(node, mask_file=self.wm_mask, **on_grid)
            path = names.segmentation(names.with_atlas(self.prefix, atlas.label), "whitematter")
            fields = {"Description": "The white matter voxels in or near each region"}
            self.publish(node, {"labels_file": Output(path, fields)})
        return {**on_grid, "labels_file": Port(self._nodes[name], "labels_file")}

    def find_atlas(self, request: str | None) -> Atlas:
        """Find and check an atlas by label or file; with no request, the scan's only one."""
        atlas = find_atlas(self._scan, request, self.options.atlas_space)
        if atlas.label not in self._known:
            self.tables[atlas] = self._checked.check_atlas(atlas)
        if self._known.setdefault(atlas.label, atlas) != atlas:
            raise InputError(
                f"{atlas.image} and {self._known[atlas.label].image} would both be saved as "
                f"atlas-{atlas.label}; rename one"
            )
        return atlas

    @cached_property
    def _mni(self) -> Port:
        """Each voxel's MNI coordinates."""
        transform = self._scan.template_transform()
        mem_gb = self.size.mem_gb(fod_copies=2) + (1.5 if transform else 0.4)
        node = Node(RegisterTemplate(), name="template", mem_gb=mem_gb)
        if transform:
            require_file(transform)
            self.feed(node, mask_file=self.brain_mask, itk_file=transform)
        else:
            self.feed(
                node, mask_file=self.brain_mask, tensor_file=self.tensor, t1w_file=self._t1w()
            )
        return Port(node, "coordinates_file")
