"""The participant level: build every workflow, then list it or run it."""

import os
import re
import time
from argparse import Namespace
from pathlib import Path

from nipype import Workflow

from nipype_conn import __version__
from nipype_conn.bids.atlases import names_a_file
from nipype_conn.bids.derivative import require_outside_inputs
from nipype_conn.bids.finding import find_scans
from nipype_conn.bids.layouts import participants_in
from nipype_conn.cli.arguments import read_settings
from nipype_conn.cli.console import log_to
from nipype_conn.cli.plan import print_plan
from nipype_conn.core.errors import InputError, listed, log
from nipype_conn.core.places import parse_place
from nipype_conn.core.settings import Settings
from nipype_conn.core.threads import available_cpus
from nipype_conn.models import mrtrix
from nipype_conn.workflows.participant import init_participant_wf, make_search
from nipype_conn.workflows.registry import METHODS
from nipype_conn.workflows.running import quiet_nipype, require_budget, run_workflow

_MOST_THREADS = 8


def run_participants(args: Namespace) -> None:
    """Check everything first; then compute, unless this is a dry run."""
    started = time.monotonic()
    nprocs = args.nprocs or available_cpus()
    threads = min(args.omp_nthreads or _MOST_THREADS, nprocs)
    work_dir = args.work_dir or args.output_dir / "work"
    participants = _participants(args)
    workflow = _build(args, participants, threads)
    for dataset in (args.bids_dir, *args.derivatives):
        require_outside_inputs(work_dir, dataset)
    require_budget(workflow, nprocs, args.mem_mb)

    by_mrtrix = mrtrix.choose_engine(args.engine) == "mrtrix"
    log.info(
        f"nipype-conn {__version__}: {listed(f'sub-{label}' for label in participants)}; "
        f"engine {f'MRtrix3 {mrtrix.version()}' if by_mrtrix else 'DIPY'}; "
        f"{nprocs} {'processors' if nprocs > 1 else 'processor'}"
    )
    if args.dry_run:
        print_plan(workflow)
        return

    logs = args.output_dir / "logs"
    for folder in (work_dir, logs):
        make_folder(folder)
    log_to(logs / f"{time.strftime('%Y%m%d-%H%M%S')}_{os.getpid()}.log")
    if args.write_graph:
        with quiet_nipype():
            workflow.write_graph(str(logs.absolute() / "graph.dot"), graph2use="flat", format="dot")
    run_workflow(
        workflow,
        work_dir=work_dir,
        nprocs=nprocs,
        mem_mb=args.mem_mb,
        crash_dir=logs,
        stop_on_first_crash=args.stop_on_first_crash,
    )
    log.info(f"Finished in {time.monotonic() - started:.0f} s. Results are in {args.output_dir}")


def _participants(args: Namespace) -> list[str]:
    """Return the participants that were named, or else all that have a wanted scan."""
    named = [label.removeprefix("sub-") for label in args.participant_label or ()]
    labels = list(dict.fromkeys(named)) or participants_in(args.bids_dir)
    if not (args.session_label or args.bids_filter_file):
        return labels
    search = make_search(args.bids_filter_file, args.derivatives, args.fs_subjects_dir, False)
    root = args.bids_dir.absolute()
    sessions = {
        label: {scan.image.entities.get("ses", "") for scan in find_scans(root, label, (), search)}
        for label in labels
    }
    found = set().union(*sessions.values())
    if not found:
        raise InputError(f"no scan in {root} passes {args.bids_filter_file}; check its entities")
    wanted = {label.removeprefix("ses-") for label in args.session_label or ()} or found
    if wanted - found:
        raise InputError(
            f"{args.bids_dir} has no scan in session {listed(sorted(wanted - found))}; "
            f"sessions found: {listed(sorted(found - {''}), 20)}"
        )
    return [label for label in labels if named or sessions[label] & wanted]


def _methods(args: Namespace) -> list[Settings]:
    chosen = [m for m in METHODS if (m.name in args.methods if args.methods else m.by_default)]
    methods = [read_settings(args, method.settings, f"{method.name}-") for method in chosen]
    if args.sloppy:
        log.warning("--sloppy tracks too few streamlines for results to rely on")
    return [settings.sloppy() if args.sloppy else settings for settings in methods]


def _require_own_files(args: Namespace) -> None:
    """Refuse to use for several participants what lies in the space of one."""
    for atlas in (*(args.atlases or ()), args.fodf_graph_target_atlas):
        if names_a_file(atlas) and args.atlas_space != "MNI":
            raise InputError(
                f"{atlas} can lie in one participant's space only; choose one with "
                "--participant-label, name an atlas that each has, or add --atlas-space MNI"
            )
    for place in (*args.markov_seeds, *args.markov_targets):
        if not isinstance(parse_place(place), str):
            raise InputError(
                f"{place} can lie in one participant's space only; choose one with "
                "--participant-label, or name a region"
            )
    if args.tractogram and not re.search("{participant}|{scan}", args.tractogram):
        raise InputError(
            f"{args.tractogram} can be one participant's only; put {{participant}} in its name, "
            "or choose one with --participant-label"
        )


def _build(args: Namespace, participants: list[str], threads: int) -> Workflow:
    if len(participants) > 1:
        _require_own_files(args)
    methods = _methods(args)
    workflow = Workflow(name="nipype_conn")
    workflow.add_nodes([
        init_participant_wf(
            bids_dir=args.bids_dir,
            output_dir=args.output_dir,
            participant=participant,
            methods=methods,
            sessions=args.session_label or (),
            bids_filter_file=args.bids_filter_file,
            derivatives=args.derivatives,
            fs_subjects_dir=args.fs_subjects_dir,
            merge_runs=args.merge_runs,
            atlas_space=args.atlas_space,
            atlases=args.atlases or (),
            tractogram=args.tractogram,
            random_seed=args.random_seed,
            skip_inapplicable=not (args.methods),
            engine=args.engine,
            device=args.device,
            region_distance=args.region_distance,
            omp_nthreads=threads,
            mem_mb=args.mem_mb,
        )
        for participant in participants
    ])  # fmt: skip
    return workflow


def make_folder(folder: Path) -> None:
    """Make a folder to write in, or raise `InputError`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made ({error.strerror}); choose another") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} may not be written to; choose another")
