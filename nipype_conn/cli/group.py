"""The group level."""

from argparse import Namespace
from pathlib import Path

from nipype_conn.bids import names
from nipype_conn.bids.atlases import label_of_file, names_a_file
from nipype_conn.cli.execution import execute, threads_per_step
from nipype_conn.core.errors import log
from nipype_conn.workflows.group import init_group_wf


def run_group(args: Namespace) -> None:
    """Pool what the participant level has left in the output folder."""
    atlases = [
        label_of_file(Path(atlas)) if names_a_file(atlas) else atlas.removeprefix("atlas-")
        for atlas in args.atlases or ()
    ]
    workflow = init_group_wf(
        output_dir=args.output_dir,
        participants=args.participant_label or (),
        sessions=args.session_label or (),
        atlases=atlases,
        methods=args.methods or (),
        omp_nthreads=threads_per_step(args),
    )
    if execute(workflow, args, "group level", {}):
        log.info(f"Report: {names.report(args.output_dir, 'group')}")
