"""Correct a raw diffusion scan."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from nipype_conn.api.door import ImageLike, PathLike, as_image, public, source_of, thread_count
from nipype_conn.api.scans import Scan, require_scan
from nipype_conn.core.conventions import PreprocessingStep
from nipype_conn.core.errors import InputError
from nipype_conn.core.grid import Image
from nipype_conn.core.records import Facts
from nipype_conn.io.dwi import Dwi
from nipype_conn.io.files import read_json
from nipype_conn.io.gradient_files import fsl_to_world, write_gradients
from nipype_conn.io.image_writers import write_nifti
from nipype_conn.io.images import ImageSource, image_stem, read_header, read_volumes
from nipype_conn.io.orientation_sidecars import sidecar_of
from nipype_conn.preprocessing.encoding import Series
from nipype_conn.preprocessing.field_map_files import FieldMapFiles
from nipype_conn.preprocessing.plan import Plan, make_plan

if TYPE_CHECKING:
    from pandas import DataFrame

    from nipype_conn.preprocessing.correction import Correction
    from nipype_conn.preprocessing.field_maps import FieldMap
    from nipype_conn.preprocessing.runs import Run

Sidecars = Mapping[Any, Mapping[str, Any]]


class PreprocessedScan(Scan):
    """A corrected scan, which every function takes as a `Scan`. What no step has made is None.

    Attributes
    ----------
    image : image, (x, y, z, volumes)
        On the grid of the first scan, with the head where it was at the first sound b0.
    bvals, bvecs : (volumes,) and (volumes, 3) arrays
        In s/mm², each its shell's mean; and turned with the head, in FSL's convention.
    motion : DataFrame
        For each volume the head's translation in mm and rotation in radians; and as means over the
        brain its ``displacement``, ``framewise_displacement`` and ``eddy_shift``, in mm.
    outliers : DataFrame
        Each replaced slice's ``volume`` and ``slice``, and the share of its ``signal`` left.
    shift, field : image, (x, y, z)
        Susceptibility: in mm along the phase encoding, and in Hz if the readout time is known.
    noise, bias : image, (x, y, z)
        The noise's SD in the raw scan, and the field that the scan was divided by.
    before, after : image, (x, y, z, 2 or 3)
        The b0, the weighted volume that has changed most, and any opposite b0.
    findings : dict
        What the command notes in its sidecars, such as ``MeanMotion``.
    """

    def __init__(self, correction: "Correction", plan: Plan, raw: Sequence[Scan]) -> None:
        from nipype_conn.preprocessing import summaries

        grid = correction.grid
        self.image = as_image(np.moveaxis(correction.data, 0, 3), grid)
        self.bvals = correction.gradients.bvals
        self.bvecs = correction.gradients.directions @ fsl_to_world(grid.stored_affine).T
        # A mask of the distorted brain no longer fits.
        mask = None if correction.susceptibility else raw[0].given_mask
        super().__init__(self.image, (self.bvals, self.bvecs), mask, axes="fsl", b0_threshold=0)

        def optional(values: np.ndarray | None) -> nib.Nifti1Image | None:
            return None if values is None else as_image(values, grid)

        shift = correction.susceptibility.field if correction.susceptibility else None
        mm_per_hz = plan.encodings[0].mm_per_hz(grid)
        self.shift = optional(shift)
        self.field = optional(shift / mm_per_hz if shift is not None and mm_per_hz else None)
        self.noise = optional(correction.noise)
        self.bias = optional(correction.bias)

        self.findings: Facts = {"Applied": list(plan.steps), "Scales": correction.scales}
        self.findings |= summaries.map_findings(correction)
        self.motion: DataFrame | None = None
        self.outliers: DataFrame | None = None
        shown = int(np.argmax(self.bvals))
        if "motion" in plan.steps:
            self.motion = summaries.motion_table(correction)
            self.outliers = summaries.outlier_table(correction)
            self.findings |= summaries.motion_findings(correction, self.motion)
            change = self.motion[["displacement", "eddy_shift", "outlier_slices"]].sum(axis=1)
            shown = int(change[self.bvals > 0].idxmax())
        self.findings["ShownVolumes"] = [correction.reference, shown]
        self.before, self.after = _examples(
            correction, [scan.dwi for scan in raw], self.findings["ShownVolumes"]
        )

    def save(self, path: PathLike) -> None:
        """Write a ``.nii.gz`` or ``.nii``, with a ``.bval`` and ``.bvec`` of its name."""
        file = Path(path).expanduser()
        if not file.name.endswith((".nii.gz", ".nii")):
            raise InputError(f"{file} is no NIfTI name; end it with .nii.gz or .nii")
        write_nifti(file, self.image)
        bval, bvec = (file.with_name(f"{image_stem(file)}.{kind}") for kind in ("bval", "bvec"))
        write_gradients(bval, bvec, self.dwi.gradients, self.dwi.grid)


@public()
def preprocess(
    scan: Scan | Sequence[Scan],
    steps: Sequence[PreprocessingStep] | None = None,
    *,
    reverse: Scan | ImageLike | None = None,
    field_map: ImageLike | Sequence[ImageLike] | None = None,
    magnitude: ImageLike | None = None,
    phase_encoding: str | Sequence[str] | None = None,
    readout_time: float | None = None,
    sidecars: Sidecars | None = None,
    threads: int | None = None,
) -> PreprocessedScan:
    """Correct a raw scan for noise, ringing, motion, eddy currents, susceptibility and bias.

    Each image's BIDS fields, such as ``PhaseEncodingDirection``, are read from the JSON file of its
    name. The scan is interpolated once.

    Parameters
    ----------
    scan : Scan, or a list of them
        Several runs of one head become one scan. If two are opposite, they give the field.
    steps : list of 'denoise', 'unring', 'motion', 'susceptibility' and 'bias', optional
        By default all that apply. A step that is named and cannot be done is an error.
    reverse : Scan, image or path, optional
        A scan or b0s of the opposite phase encoding.
    field_map : image or path, or a pair of them, (x, y, z), optional
        In place of that: a field, a phase difference, or the phases of two echoes. An image
        without a sidecar or a file is a field in Hz.
    magnitude : image or path, (x, y, z), optional
        The field map's, by which it is registered.
    phase_encoding : 'i', 'j', 'k', 'i-', 'j-' or 'k-', or one for each scan, optional
        In place of the sidecar's. A `reverse` that states none is taken to be opposite.
    readout_time : float, optional
        In s, in place of the scans' ``TotalReadoutTime``. Only a field map needs it.
    sidecars : dict, optional
        For any image or path, the fields to use in place of its JSON file.
    threads : int, optional
        By default all.

    Returns
    -------
    PreprocessedScan
        With its ``image``, ``bvals``, ``bvecs``, ``motion``, ``outliers`` and ``field``.

    References
    ----------
    Kellner E, Dhital B, Kiselev VG, Reisert M. Magn Reson Med 76 (2016) 1574-1581.
    doi:10.1002/mrm.26054

    Ruthotto L, Kugel H, Olesch J, et al. Phys Med Biol 57 (2012) 5715-5731.
    doi:10.1088/0031-9155/57/18/5715

    Andersson JLR, Sotiropoulos SN. NeuroImage 125 (2016) 1063-1078.
    doi:10.1016/j.neuroimage.2015.10.019
    """
    from nipype_conn.preprocessing.correction import correct
    from nipype_conn.preprocessing.loading import read_runs

    count = thread_count(threads)
    scans = _listed(scan)
    raw = list(map(require_scan, scans))
    known = {_key(image): fields for image, fields in (sidecars or {}).items()}
    series = _with_keywords([_series(dwi.path, known) for dwi in raw], phase_encoding, readout_time)
    if reverse is not None and field_map is not None:
        raise InputError("reverse and field_map both give the field; leave one out")
    source = _opposite(reverse, series[0], known) or _field_map(field_map, magnitude, known)
    plan = make_plan(
        series,
        source,
        _listed(steps) if steps else None,
        is_preprocessed=isinstance(scans[0], PreprocessedScan),
    )

    runs, room = read_runs(raw, plan.encodings)
    loaded = _read_source(plan, series, runs, reverse)
    return PreprocessedScan(correct(runs, plan.steps, loaded, room, count), plan, scans)


def _listed(given: Any) -> list[Any]:
    """Take one thing for a list of it."""
    return list(given) if isinstance(given, list | tuple) and given else [given]


def _key(image: Any) -> Any:
    """Tell images apart: files by their place, and others by their identity."""
    if isinstance(image, str | os.PathLike):
        return Path(image).expanduser().absolute()
    return id(getattr(image, "image", image))


def _series(source: ImageSource, known: Sidecars, default: Facts | None = None) -> Series:
    file = source if isinstance(source, Path) else source.image.get_filename()
    fields = known.get(_key(source), known.get(_key(file)) if file else None)
    if fields is None and file:
        sidecar = sidecar_of(Path(file))
        fields = read_json(sidecar) if os.path.lexists(sidecar) else {}
    return Series(source, read_header(source).grid, (default or {}) if fields is None else fields)


def _with_keywords(
    runs: list[Series], phase_encoding: str | Sequence[str] | None, readout_time: float | None
) -> list[Series]:
    directions = [None] * len(runs) if phase_encoding is None else _listed(phase_encoding)
    if len(directions) != len(runs):
        raise InputError(f"phase_encoding needs a direction for each of the {len(runs)} scans")
    found = []
    for run, direction in zip(runs, directions, strict=True):
        given = {"PhaseEncodingDirection": direction, "TotalReadoutTime": readout_time}
        stated = {key: value for key, value in given.items() if value is not None}
        found.append(run._replace(fields={**run.fields, **stated}))
    return found


def _opposite(reverse: Scan | ImageLike | None, scan: Series, known: Sidecars) -> Series | None:
    if reverse is None:
        return None
    source = reverse.dwi.path if isinstance(reverse, Scan) else source_of(reverse, "reverse")
    series = _series(source, known)
    if series.direction is None and scan.direction is not None:
        return series._replace(fields={**series.fields, **scan.reversed_fields(series.grid)})
    return series


def _field_map(
    field_map: ImageLike | Sequence[ImageLike] | None, magnitude: ImageLike | None, known: Sidecars
) -> FieldMapFiles | None:
    if field_map is None and magnitude is None:
        return None
    images = _listed(field_map)
    if field_map is None or magnitude is None or len(images) not in (1, 2):
        raise InputError("a field map takes field_map, as one image or two phases, and magnitude")
    return FieldMapFiles(
        tuple(_series(source_of(image, "field_map"), known, {"Units": "Hz"}) for image in images),
        _series(source_of(magnitude, "magnitude"), known),
    )


def _read_source(
    plan: Plan, series: list[Series], runs: list["Run"], reverse: Scan | ImageLike | None
) -> "Run | FieldMap | None":
    from nipype_conn.preprocessing.loading import read_b0s, read_field_map

    if isinstance(plan.source, FieldMapFiles):
        return read_field_map(plan.source)
    if plan.source is None:
        return None
    for described, run in zip(series, runs, strict=True):
        if _key(described.path) == _key(plan.source.path):
            return run
    if isinstance(reverse, Scan):
        return read_b0s(plan.source, reverse.dwi.numbers[reverse.dwi.gradients.bvals == 0])
    return read_b0s(plan.source)


def _examples(
    correction: "Correction", raw: Sequence[Dwi], shown: Sequence[int]
) -> tuple[nib.Nifti1Image, nib.Nifti1Image]:
    """Return some volumes as they were, which are read again, and as they are."""
    from nipype_conn.preprocessing.warps import regridded

    origins = [(dwi, number) for dwi in raw for number in dwi.numbers]
    before = []
    for dwi, number in (origins[volume] for volume in shown):
        (volume,) = read_volumes(dwi.path, [number])
        known = np.nan_to_num(volume, posinf=0, neginf=0)
        before.append(regridded(Image(known, dwi.grid), correction.grid))
    after = [correction.data[volume] for volume in shown]
    if (found := correction.susceptibility) and found.opposite:
        before.append(found.opposite_b0s[0])
        after.append(found.opposite_b0s[1] / (1 if correction.bias is None else correction.bias))
    return (
        as_image(np.stack(before, axis=3), correction.grid),
        as_image(np.stack(after, axis=3), correction.grid),
    )
