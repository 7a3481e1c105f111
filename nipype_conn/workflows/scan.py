"""One scan's workflow. A shared step joins it when a method first asks for its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nipype_conn.bids import names
from nipype_conn.bids.anatomy import best_t1w, tissue_source
from nipype_conn.bids.atlases import Atlas, find_atlas
from nipype_conn.bids.derivative import Dataset, Output
from nipype_conn.bids.scans import Scan
from nipype_conn.core.conventions import AtlasSpace, DeviceName, Engine
from nipype_conn.core.errors import InputError
from nipype_conn.core.files import require_file
from nipype_conn.core.images import read_header
from nipype_conn.core.settings import Settings
from nipype_conn.core.tables import LabelTable
from nipype_conn.interfaces import (
    AtlasToGrid,
    BrainMask,
    FitQball,
    FitTensor,
    FreeSurferRegions,
    ImportScan,
    RegionsInMask,
    RegisterTemplate,
    SegmentTissues,
)
from nipype_conn.models.protocol import csd_volumes, qball_volumes, tensor_volumes
from nipype_conn.workflows.alignment import Alignment
from nipype_conn.workflows.fod import init_fod_wf
from nipype_conn.workflows.graphs import add_graph_measures
from nipype_conn.workflows.nodes import Port, add_publisher, feed
from nipype_conn.workflows.preflight import Preflight, image_gb
from nipype_conn.workflows.requests import Workload

_STREAMLINE_BYTES = 300
_TENSOR_MAPS = {
    "tensor": ("Diffusion tensor in world RAS+: xx, yy, zz, xy, xz, yz", "mm^2/s"),
    "fa": ("Fractional anisotropy", "arbitrary"),
    "md": ("Mean diffusivity", "mm^2/s"),
}
_FOD_FIELDS = {
    "Description": "White matter fODF: even spherical harmonics in world RAS+",
    "SphericalHarmonicBasis": "MRtrix3",
}


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What applies to every method; see `init_participant_wf`."""

    atlases: tuple[str, ...]
    atlas_space: AtlasSpace | None
    tractogram: str | None
    engine: Engine
    device: DeviceName
    region_distance: float
    random_seed: int
    skip_inapplicable: bool
    omp_nthreads: int
    mem_mb: int | None


class ScanSteps:
    """Builds a scan's workflow, checking each input as it comes into use."""

    def __init__(self, scan: Scan, dataset: Dataset, options: ScanOptions) -> None:
        self.workflow = Workflow(name=scan.name.replace("+", "-"))
        self.prefix = dataset.output_dir / scan.folder / scan.name
        self.options, self._scan, self._dataset = options, scan, dataset
        self._checked = Preflight(scan, options.mem_mb)
        self._alignment = Alignment(self.workflow, lambda: (self.brain_mask, self.tensor))
        self.size, self.grid = self._checked.size, self._checked.grid
        self.tables: dict[Atlas, LabelTable] = {}
        self._known: dict[str, Atlas] = {}
        self._in_space: dict[Atlas, dict[str, Port | Path | None]] = {}
        self._nodes: dict[str, Node] = {}
        self.atlases = list(dict.fromkeys(map(self.find_atlas, options.atlases or (None,))))

    def feed(self, step: Any, **inputs: Port | Path | None) -> None:
        """Give a node or sub-workflow its inputs: other steps' outputs, or files."""
        feed(self.workflow, step, **inputs)

    def publish(self, step: Any, outputs: dict[str, Output]) -> None:
        """Save outputs of a node or sub-workflow; measure those that are graphs."""
        add_publisher(self.workflow, step, outputs, self._dataset)
        for field, output in outputs.items():
            if output.wanted and (name := names.parse_matrix(output.path)):
                regions = len(self.tables[self._known[name.atlas]].ids)
                add_graph_measures(self.workflow, Port(step, field), name, regions, self._dataset)

    def fit_for_report(self) -> Port:
        """Add the tensors for colour FA, if no method has."""
        return self.tensor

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

    @cached_property
    def anatomy(self) -> Path | Port:
        """A background for figures: the T1w, or else FA."""
        return self._t1w() or self.tensor.beside("fa_file")

    @cached_property
    def brain_mask(self) -> Port:
        """The brain's voxels that have a usable signal."""
        node = Node(BrainMask(), name="brain_mask", mem_gb=self.size.mem_gb(scan_copies=3))
        self.feed(node, mask_file=self._checked.mask_file, **self._files)
        outputs = {
            "mask_file": Output(names.brain_mask(self.prefix), {"Type": "Brain"}),
            "reference_file": Output(names.reference(self.prefix), {"Description": "Mean b0"}),
        }
        self.publish(node, outputs)
        return Port(node, "mask_file")

    @cached_property
    def tensor(self) -> Port:
        """Diffusion tensors."""
        tensor_volumes(self._checked.gradients, self._checked.bvec_file)
        mem_gb = self.size.mem_gb(scan_copies=3)
        node = Node(FitTensor(), name="tensor", n_procs=self.options.omp_nthreads, mem_gb=mem_gb)
        self.feed(node, mask_file=self.brain_mask, **self._files)
        outputs = {
            f"{parameter}_file": Output(
                names.model_map(self.prefix, "tensor", parameter),
                {"Description": meaning, "Units": units},
            )
            for parameter, (meaning, units) in _TENSOR_MAPS.items()
        }
        self.publish(node, outputs)
        return Port(node, "tensor_file")

    @cached_property
    def fod(self) -> Port:
        """White matter fODFs."""
        csd_volumes(self._checked.gradients, self._checked.bvec_file)
        mem_gb = self.size.mem_gb(scan_copies=4, fod_copies=2)
        fod = init_fod_wf(
            engine=self.options.engine, omp_nthreads=self.options.omp_nthreads, mem_gb=mem_gb
        )
        tensor = self.tensor if self.options.engine == "dipy" else None
        self.feed(fod, mask_file=self.brain_mask, tensor_file=tensor, **self._files)
        self.publish(fod, {"fod_file": Output(names.fodf(self.prefix, "csd"), _FOD_FIELDS)})
        return Port(fod, "fod_file")

    @cached_property
    def qball(self) -> Port:
        """Deconvolved Q-ball ODFs."""
        qball_volumes(self._checked.gradients, self._checked.bvec_file)
        node = Node(FitQball(), name="qball", mem_gb=self.size.mem_gb(scan_copies=3, fod_copies=3))
        self.feed(node, mask_file=self.brain_mask, **self._files)
        self.publish(node, {"fod_file": Output(names.fodf(self.prefix, "qball"), _FOD_FIELDS)})
        return Port(node, "fod_file")

    @cached_property
    def wm_mask(self) -> Port:
        """White matter, from the best source of tissues."""
        source = tissue_source(self._scan)
        self._checked.check_tissues(source)
        headers = [read_header(image.file.path) for image in source.images.values()]
        mem_gb = max([self.size.mem_gb(fod_copies=1), *map(image_gb, headers)])
        node = Node(SegmentTissues(), name="tissues", mem_gb=mem_gb)
        tensor = self.tensor if source.needs_tensor else None
        self.feed(node, mask_file=self.brain_mask, tensor_file=tensor, dseg_table_file=source.table)
        for field, (file, frame) in source.images.items():
            self.feed(node, **{field: self._alignment.moved(file.path, frame, field[:-5])})
        self.publish(node, _labels(self.prefix, "tissues", "dseg_file", "Tissue classes"))
        return Port(node, "wm_mask_file")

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
            self.publish(node, _labels(prefix, None, "labels_file", "The atlas on the scan's grid"))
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
    def _files(self) -> dict[str, Port | Path]:
        """The scan as the models take it: one image, with gradients in FSL's convention."""
        first, *later = runs = self._checked.runs
        axes = self._scan.gradient_axes
        if not later and axes == "fsl":
            return dict(first)
        given = {f"{field}s": [str(run[field]) for run in runs] for field in first}
        mem_gb = self.size.mem_gb(scan_copies=3 * bool(later))
        node = Node(ImportScan(axes=axes, **given), name="import", mem_gb=mem_gb)
        return {field: Port(node, field) for field in first}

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

    def _t1w(self) -> Port | Path | None:
        if (t1w := best_t1w(self._scan)) is None:
            return None
        self._checked.check_size(t1w.file.path)
        return self._alignment.moved(t1w.file.path, t1w.frame, "t1w")


def _labels(prefix: Path, desc: str | None, field: str, meaning: str) -> dict[str, Output]:
    return {
        field: Output(names.segmentation(prefix, desc), {"Description": meaning}),
        "table_file": Output(names.segmentation(prefix, desc, ".tsv")),
    }
