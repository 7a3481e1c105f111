"""The fODF graph on loose files: an FOD image, a tracking mask and a label image."""

import argparse
import logging
import os
import sys
from pathlib import Path

from nipype import Workflow

from nipype_conn import InputError, StepError
from nipype_conn.workflows import (
    FodfGraphSettings,
    init_fodf_graph_wf,
    init_regions_wf,
    run_workflow,
)

BASES = ["tournier07", "tournier07-legacy", "descoteaux07", "descoteaux07-legacy"]


def existing(text: str) -> Path:
    """Parse the path of an input file."""
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text).absolute()


def parse() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    add, defaults = parser.add_argument, FodfGraphSettings()
    add("--fod", type=existing, required=True, help="spherical harmonics in world space")
    add("--mask", type=existing, required=True, help="tracking mask on the FOD's grid")
    add("--labels", type=existing, required=True, help="regions, on any grid")
    add("--out", type=Path, required=True, help="folder for the matrices")
    add("--table", type=existing, help="region names (default: the .tsv beside the labels, or ids)")
    add("--target-labels", type=existing, help="other regions for the columns")
    add("--target-table", type=existing, help="their names")
    add("--graph", choices=["naive", "oriented"], default=defaults.graph)
    add("--endpoints", choices=["roi", "com"], default=defaults.endpoints)
    add("--threshold", type=float, default=defaults.threshold, help="of each voxel's peak")
    add("--max-angle", type=float, default=defaults.max_angle, help="of a turn, in degrees")
    add("--sh-basis", choices=BASES, default=BASES[0], help="default: MRtrix3's, %(default)s")
    add("--region-distance", type=float, default=0, help="mm that regions reach into the mask")
    add("--save-paths", action="store_true", help="also write the paths as streamlines")
    add("--nprocs", type=int, default=min(os.cpu_count() or 1, 8), help="threads")
    return parser.parse_args()


def stem(image: Path) -> str:
    """Return an image's name without its extension."""
    return Path(image.name.removesuffix(".gz")).stem


def build(args: argparse.Namespace) -> Workflow:
    """Wire the regions of rows and columns into the method."""
    atlases = {"": (args.labels, args.table)}
    if args.target_labels:
        atlases["target_"] = (args.target_labels, args.target_table)
    settings = FodfGraphSettings(
        graph=args.graph,
        endpoints=args.endpoints,
        threshold=args.threshold,
        max_angle=args.max_angle,
        save_paths=args.save_paths,
    )
    method = init_fodf_graph_wf(
        settings=settings,
        sh_basis=args.sh_basis,
        output_prefix=args.out / "_to-".join(stem(labels) for labels, _ in atlases.values()),
        omp_nthreads=max(args.nprocs, 1),
    )
    method.inputs.inputnode.fod_file = args.fod
    method.inputs.inputnode.mask_file = args.mask

    workflow = Workflow(name="script")
    for role, (labels, table) in atlases.items():
        regions = init_regions_wf(distance=args.region_distance, name=f"{role}regions")
        regions.inputs.inputnode.labels_file = labels
        regions.inputs.inputnode.mask_file = args.mask
        beside = labels.with_name(f"{stem(labels)}.tsv")
        if table or beside.exists():
            regions.inputs.inputnode.table_file = table or beside
        for field in ("labels_file", "table_file"):
            workflow.connect(regions, f"outputnode.{field}", method, f"inputnode.{role}{field}")
    return workflow


if __name__ == "__main__":
    arguments = parse()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        run_workflow(
            build(arguments), work_dir=arguments.out / "work", nprocs=max(arguments.nprocs, 1)
        )
    except (InputError, StepError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    print(f"Results are in {arguments.out}")
