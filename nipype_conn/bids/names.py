"""The name of every output. Users' scripts depend on these."""

from pathlib import Path


def _after(prefix: Path, *parts: str) -> Path:
    return prefix.with_name("_".join([prefix.name, *parts]))


def with_atlas(scan: Path, atlas: str, target_atlas: str | None = None) -> Path:
    """Extend a scan's prefix by its atlas and, for two-atlas matrices, that of the columns."""
    return _after(scan, f"atlas-{atlas}", *([f"to-{target_atlas}"] if target_atlas else []))


def brain_mask(scan: Path) -> Path:
    """Name the brain mask as used."""
    return _after(scan, "desc-brain", "mask.nii.gz")


def model_map(scan: Path, model: str, parameter: str) -> Path:
    """Name a parameter of a fitted model."""
    return _after(scan, f"model-{model}", f"param-{parameter}", "dwimap.nii.gz")


def fodf(scan: Path, model: str) -> Path:
    """Name the fODFs of ``csd`` or ``qball``."""
    return model_map(scan, model, "wm" if model == "csd" else "fodf")


def method_mask(scan: Path, method: str) -> Path:
    """Name the voxels that a method works in."""
    return _after(scan, f"desc-{method}", "mask.nii.gz")


def segmentation(prefix: Path, desc: str | None = None, extension: str = ".nii.gz") -> Path:
    """Name a label image, or its table."""
    return _after(prefix, *([f"desc-{desc}"] if desc else []), f"dseg{extension}")


def matrix(prefix: Path, measure: str, method: str, extension: str = ".tsv") -> Path:
    """Name a matrix, or its picture."""
    return _after(prefix, f"meas-{measure}", f"desc-{method}", f"relmat{extension}")


def tractogram(prefix: Path, method: str) -> Path:
    """Name a method's streamlines."""
    return _after(prefix, f"desc-{method}", "tractogram.tck")


def sidecar(path: Path) -> Path:
    """Name the JSON file that describes an output."""
    return path.with_name(Path(path.name.removesuffix(".gz")).stem + ".json")


def with_resolution(prefix: Path, resolution: str) -> Path:
    """Extend a prefix by a grid that is not the scan's: ``res-atlas``, or ``res-1p25``."""
    return prefix if resolution == "scan" else _after(prefix, f"res-{resolution.replace('.', 'p')}")


def measure_map(prefix: Path, measure: str, method: str, extension: str = ".nii.gz") -> Path:
    """Name an image of a method's measure, or the table of its volumes."""
    return _after(prefix, f"meas-{measure}", f"desc-{method}", f"dwimap{extension}")


def parcel_volumes(prefix: Path, method: str) -> Path:
    """Name the table of a parcellation's volumes."""
    return _after(prefix, f"desc-{method}", "volumes.tsv")


def pie_figure(prefix: Path, method: str) -> Path:
    """Name a parcellation's pie glyphs."""
    return _after(prefix, f"desc-{method}", "pies.png")


def sift2_weights(scan: Path) -> Path:
    """Name the weights of the whole-brain streamlines."""
    return _after(scan, "meas-sift2", "desc-streamlines", "weights.txt")
