import pytest

from nipype_conn.cli.arguments import build_parser
from nipype_conn.cli.settings_files import parse_with_files

TOML = """methods = ["markov", "voxel"]
participant_label = "01"
sloppy = true
nprocs = 7
[markov]
max-angle = 40
seeds = ["-1,2,3", "caudé"]
"""
JSON = """{"methods": ["markov", "voxel"], "participant-label": ["01"], "sloppy": true, "nprocs": 7,
"markov_max_angle": "40", "markov": {"seeds": ["-1,2,3", "caudé"]}}"""


def parse(*flags):
    return parse_with_files(build_parser(), ["a", "b", "participant", *map(str, flags)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", [TOML, JSON])
def test_files_as_windows_saves_them_equal_their_flags(tmp_path, text, encoding):
    config, plugin = tmp_path / "settings", tmp_path / "plugin.yml"
    config.write_text(text, encoding, newline="\r\n")
    lines = "plugin: MultiProc\nplugin_args:\n  n_procs: 3\n  memory_gb: 1.5\n"
    plugin.write_text(lines, encoding, newline="\r\n")
    found = parse("--config-file", config, "--use-plugin", plugin)
    flags = "--methods markov voxel --participant-label 01 --sloppy --nprocs 7 --mem-mb 1536"
    expected = parse(*f"{flags} --markov-max-angle 40 --markov-seeds -1,2,3 caudé".split())
    assert vars(found) == vars(expected) | {"config_file": config, "use_plugin": plugin}


def test_the_command_line_wins(tmp_path):
    (tmp_path / "settings").write_text(TOML)
    found = parse("--config-file", tmp_path / "settings", "--n_cpus=2", "--methods", "diffusion")
    assert (found.nprocs, found.methods, found.sloppy) == (2, ["diffusion"], True)


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--config-file", "nproc = 2", "no setting"),
        ("--config-file", "sloppy = 'no'", "true or false"),
        ("--config-file", "nprocs = [1, 2]", "text or a number"),
        ("--config-file", "methods = ['magic']", "invalid choice"),
        ("--config-file", "[markov]\nmax-angle = 400", "from 10 to 89"),
        ("--config-file", "[markov]\npower = 0,5", "line 2"),
        ("--use-plugin", "plugin: SGE", "use SLURM, SLURMGraph, MultiProc or Linear"),
        ("--use-plugin", "plugin: SLURM\nplugin_args: {sbatch: -p x}", "SLURM takes sbatch_args"),
        ("--use-plugin", "plugin: SLURM\nplugin_args: {sbatch_args: --wait}", "would not work"),
        ("--use-plugin", "plugin: SLURM\nplugin_args: {max_jobs: 0}", "above 0"),
        ("--config-file", "format-version = 2", "upgrade"),
        ("--use-plugin", "plugin: MultiProc\nplugin_args: {nprocs: 2}", "sets nprocs"),
        ("--use-plugin", "MultiProc", "no plugin file"),
        ("--use-plugin", "plugin: Linear\nplugin_args:\n\tn_procs: 2", "line 3"),
        ("--use-plugin", "plugin: MultiProc\nplugin_args: {memory_gb: .inf}", "whole number"),
    ],
)
def test_wrong_files_are_named(tmp_path, capsys, flag, text, cause):
    (tmp_path / "wrong").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        parse(flag, tmp_path / "wrong")
    (line,) = capsys.readouterr().err.splitlines()
    assert str(tmp_path / "wrong") in line
    assert cause in line
