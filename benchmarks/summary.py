"""``make benchmark``: the whole command, the kernels beside their peers, growth and accuracy."""

import subprocess
import tempfile
from pathlib import Path

import accuracy
import whole_command
from common import app, parse
from growth import print_growth
from problems import problem_files
from speed import print_speed

from nipype_conn.cli.demo import simulate

PARTS = ("command", "speed", "growth", "accuracy")

if __name__ == "__main__":
    parser = accuracy.add_arguments(whole_command.add_arguments(parse(__doc__)))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--simulate", action="store_true", help="write the demo's data to bids_dir")
    args = parser.parse_args()
    if args.simulate:
        simulate(args.bids_dir)
    if "command" in args.parts:
        whole_command.print_whole_command(args)
    for part, print_part in (("speed", print_speed), ("growth", print_growth)):
        if part in args.parts:
            subprocess.run(app(args, "--passthrough-save-tractogram"), check=True)
            with tempfile.TemporaryDirectory() as scratch:
                print_part(problem_files(args, Path(scratch)), Path(scratch), args.threads)
    if "accuracy" in args.parts:
        accuracy.print_accuracy(args)
