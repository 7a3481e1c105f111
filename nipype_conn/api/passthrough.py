"""Pass-through counting: a source region parcellated by the targets of its streamlines."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from nipype_conn.anatomy.region_groups import find_groups
from nipype_conn.anatomy.region_names import grey
from nipype_conn.api.atlases import Atlas, AtlasLike, as_atlas, read_others
from nipype_conn.api.door import (
    ImageLike,
    Result,
    as_image,
    optional_source,
    public,
    source_of,
    thread_count,
)
from nipype_conn.api.tracking import TRACKING_SETTINGS, Tracking, TractogramLike, streamlines_of
from nipype_conn.core.colours import distinct_colours
from nipype_conn.core.conventions import ShBasis
from nipype_conn.core.errors import InputError, listed, log
from nipype_conn.core.grid import Grid, Image
from nipype_conn.core.labels import LabelTable, ids_in, relabel, row_numbers
from nipype_conn.core.lattice import Lattice
from nipype_conn.io.image_writers import MaskedSeries
from nipype_conn.io.images import ImageSource, read_header
from nipype_conn.io.tractograms import StreamlineSource, read_streamlines
from nipype_conn.methods.passthrough.settings import PassthroughSettings
from nipype_conn.methods.passthrough.source_targets import (
    choose_source,
    choose_targets,
    counting_grid,
)

if TYPE_CHECKING:
    from pandas import DataFrame

    from nipype_conn.methods.passthrough.counting import Counts

_MANY_UNREACHED = 0.1
_REGION_SETTINGS = ("source", "targets", "groups", "resolution")
COUNTING_SETTINGS = ("assignment", "end_distance", "normalize")


@public(
    PassthroughSettings,
    *_REGION_SETTINGS,
    "algorithm",
    "per_voxel",
    *COUNTING_SETTINGS,
    *TRACKING_SETTINGS,
)
def passthrough(
    fod: ImageLike,
    atlas: AtlasLike,
    *,
    mask: ImageLike | None = None,
    tracks: TractogramLike = None,
    others: ImageLike | None = None,
    engine: str = "auto",
    random_seed: int = 0,
    sh_basis: ShBasis = "tournier07",
    threads: int | None = None,
    **settings: Any,
) -> Result:
    """Parcellate a region by the targets of the streamlines that pass through each voxel.

    Parameters
    ----------
    fod : image or path, (x, y, z, coefficients)
        As from `fit_fod`. With `tracks`, any image on the scan's grid will do.
    atlas : Atlas, image or path
        With the source and the targets; aligned with the scan, on any grid.
    mask : image or path, (x, y, z), optional
        Where streamlines may go. By default, wherever there are fODFs.
    tracks : tractogram, path or list of arrays, optional
        Streamlines to count, in place of tracking from the source.
    others : image or path, (x, y, z), optional
        From `other_grey_matter`: an end there reaches no target.
    engine, random_seed, sh_basis, threads
        As for `track`.

    Returns
    -------
    Result
        ``parcels``, an `Atlas` of each source voxel's strongest target; ``count``, an
        (x, y, z, targets) image of streamlines; with `normalize`, ``density``, those per mm³ of
        target; and ``volumes``, a DataFrame of the parcels' sizes in mm³.

    References
    ----------
    Bian Z, Shao M, Zhuo J, et al. FastCod: fast brain connectivity in diffusion imaging.
    doi:10.48550/arXiv.2302.09247
    """
    chosen = PassthroughSettings(**settings)
    threads = thread_count(threads)
    traditional = chosen.algorithm == "traditional"
    if traditional and tracks is not None:
        raise InputError("the traditional algorithm must place its own seeds; give no tracks")
    found = as_atlas(atlas)
    fod_source = source_of(fod, "the fODFs")
    grid = read_header(fod_source).grid
    source = source_regions(found, grid, chosen)
    targets, no_target = target_regions(found, grid, chosen, grouping_of(chosen), others)
    counter = PassthroughCounter(source, targets, no_target, chosen, threads)
    if tracks is not None:
        return counter.of_streamlines(streamlines_of(tracks))

    # Seeded on the atlas's own grid, one tractogram serves every resolution.
    on_own_grid = replace(chosen, resolution="atlas")
    seeds = source if traditional else source_regions(found, grid, on_own_grid)
    tracking = Tracking(
        fod_source,
        mask=optional_source(mask, "the mask"),
        seeds=source_of(seeds.image, "the source"),
        tissues=None,
        settings=chosen,
        per_voxel=chosen.per_voxel if traditional else 0,
        sh_basis=sh_basis,
        engine=engine,
        random_seed=random_seed,
        threads=threads,
    )
    return counter.of_tracking(tracking, at_seeds=traditional)


def grouping_of(settings: PassthroughSettings) -> str | Path:
    """Return ``auto``, ``none``, or the table that groups the targets."""
    if settings.groups in ("auto", "none"):
        return settings.groups
    return Path(settings.groups).absolute()


def _source_ids(atlas: Atlas, settings: PassthroughSettings) -> list[int]:
    return choose_source(atlas.regions, ids_in(atlas.labels.data), settings.source, atlas.source)


def _checked(role: str, labels: Image, table: LabelTable, origin: ImageSource) -> Atlas:
    present = ids_in(labels.data)
    if not present:
        raise InputError(f"{origin} has no {role} voxel on this grid; use a finer one")
    if absent := [name for label, name in table.rows() if label not in present]:
        log.warning(f"{role} regions with no voxel, and so no streamline: {listed(absent)}")
    return Atlas.of(labels, table, origin)


def source_regions(atlas: Atlas, scan: Grid, settings: PassthroughSettings) -> Atlas:
    """Return the regions to be parcellated, on the grid that streamlines are counted on."""
    ids = _source_ids(atlas, settings)
    source = Image(relabel(atlas.labels.data, {label: label for label in ids}), atlas.labels.grid)
    grid = counting_grid(settings.resolution, scan, source)
    region_names = tuple(name for label, name in atlas.regions.rows() if label in ids)
    table = LabelTable(tuple(ids), region_names, {})
    return _checked("source", Image(grid.sample(*source), grid), table, atlas.source)


def target_regions(
    atlas: Atlas,
    grid: Grid,
    settings: PassthroughSettings,
    grouping: str | Path,
    others: ImageLike | None,
) -> tuple[Atlas, nib.Nifti1Image]:
    """Return the grouped targets on the scan's grid, and the grey matter that is no target.

    The latter's findings name each target's members.
    """
    table = atlas.regions
    source = _source_ids(atlas, settings)
    groups = find_groups(table, grouping, all_cortex=not settings.targets)
    members = choose_targets(table, source, settings.targets, groups, atlas.source)
    numbers = {label: n for n, ids in enumerate(members.values(), 1) for label in ids}
    labels = grid.sample(*atlas.labels)
    numbered = Image(relabel(labels, numbers), grid)
    targets = _checked("target", numbered, LabelTable.of(members), atlas.source)

    no_target = np.isin(labels, sorted(set(grey(table)) - numbers.keys()))
    if (outside := read_others(others, grid)) is not None:
        no_target |= outside
    name_of = dict(table.rows())
    findings = {name: [name_of[label] for label in ids] for name, ids in members.items()}
    return targets, as_image(no_target, grid, {"Targets": findings})


class PassthroughCounter:
    """Counts streamlines from each source voxel to each target, and parcellates by them."""

    def __init__(
        self,
        source: Atlas,
        targets: Atlas,
        others: ImageLike | None,
        settings: PassthroughSettings,
        threads: int,
    ) -> None:
        from nipype_conn.methods.passthrough.counting import Targets

        self._source = source
        self._table = targets.regions
        self._settings = settings
        self._threads = threads
        self._mask = source.labels.data > 0
        self._lattice = Lattice(self._mask, source.labels.grid.affine)
        labels, grid = targets.labels
        numbers = row_numbers(labels, self._table)
        count = len(self._table.ids)
        self._targets = Targets(numbers, grid.affine, count, read_others(others, grid))
        self._sizes = np.bincount(numbers.ravel(), minlength=count + 1)[1:] * grid.voxel_volume

    def of_streamlines(self, lines: StreamlineSource, seeds_file: Path | None = None) -> Result:
        """Count along the streamlines, or with their seeds at those alone."""
        from nipype_conn.methods.passthrough.counting import count_streamlines

        seeds = np.load(seeds_file) if seeds_file else None
        counts = count_streamlines(
            read_streamlines(lines),
            self._lattice,
            self._targets,
            self._settings,
            seeds=seeds,
            threads=self._threads,
        )
        if seeds is not None and len(seeds) != counts.streamlines:
            raise InputError(f"{seeds_file} belongs to another tractogram; give this one's")
        return self._parcellate(counts, at_seeds=seeds is not None)

    def of_tracking(self, tracking: Tracking, *, at_seeds: bool) -> Result:
        """Count streamlines as they finish, and store none."""
        from nipype_conn.methods.passthrough.counting import count_batches

        batches = ((batch.lines, batch.seeds) for batch in tracking)
        counts = count_batches(batches, self._lattice, self._targets, self._settings, self._threads)
        return self._parcellate(counts, at_seeds=at_seeds)

    def _parcellate(self, counts: "Counts", *, at_seeds: bool) -> Result:
        from nipype_conn.methods.passthrough.counting import strongest_targets

        strengths = {"count": counts.by_voxel}
        if self._settings.normalize:
            sizes = np.where(self._sizes > 0, self._sizes, 1)
            strengths["density"] = (counts.by_voxel / sizes).astype(np.float32)
        parcels = strongest_targets(strengths.get("density", counts.by_voxel))
        unreached = int((parcels == 0).sum())
        if unreached > _MANY_UNREACHED * len(parcels):
            log.warning(
                f"{unreached} of {len(parcels)} source voxels reach no target and are unlabelled: "
                f"{counts.used} of {counts.streamlines} streamlines join the source to a target"
            )

        grid = self._source.labels.grid
        count = len(self._table.ids)
        columns = {
            "color": distinct_colours(count),
            "target_mm3": tuple(f"{size:.1f}" for size in self._sizes),
        }
        table = replace(self._table, ids=tuple(range(1, count + 1)), columns=columns)
        labels = Image(grid.unmask(parcels, self._mask), grid)
        parts: dict[str, Any] = {"parcels": Atlas.of(labels, table, self._source.source)}
        for measure, values in strengths.items():
            parts[measure] = MaskedSeries(values, self._mask, grid).as_nifti()
        parts["volumes"] = self._volumes(parcels, table)
        findings = {
            "Streamlines": counts.streamlines,
            "StreamlinesUsed": counts.used,
            "AtSeedsOnly": at_seeds,
            "SourceVoxels": len(parcels),
            "UnreachedVoxels": unreached,
        }
        return Result(parts, findings)

    def _volumes(self, parcels: np.ndarray, targets: LabelTable) -> "DataFrame":
        from pandas import DataFrame

        labels, grid = self._source.labels
        rows = []
        for label, name in self._source.regions.rows():
            inside = parcels[labels[self._mask] == label]
            voxels = np.bincount(inside, minlength=len(targets.ids) + 1)
            for number, target in [*targets.rows(), (0, "unlabelled")]:
                rows.append([name, target, voxels[number], voxels[number] * grid.voxel_volume])
        return DataFrame(rows, columns=["source", "target", "voxels", "mm3"])
