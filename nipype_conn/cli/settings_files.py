"""``--config-file`` and ``--use-plugin``: files that stand for flags."""

import argparse
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nipype_conn.core.errors import InputError, listed
from nipype_conn.core.files import read_json, read_text

_LOCAL_PLUGINS = ("multiproc", "legacymultiproc", "linear")
_UNUSED_ARGUMENTS = {"raise_insufficient", "maxtasksperchild", "non_daemon", "scheduler"}


def parse_with_files(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, which overrides the settings file, which overrides the plugin file."""
    words = list(argv)
    args = parser.parse_args(words)
    for field, read in (("config_file", _read_config), ("use_plugin", _read_plugin)):
        if path := getattr(args, field):
            try:
                words += _as_flags(parser, read(path), words, path)
            except InputError as error:
                parser.error(str(error))
            args = parser.parse_args(words)
    return args


def _read_config(path: Path) -> Iterator[tuple[str, Any]]:
    text = read_text(path)
    try:
        content = read_json(path) if text.lstrip().startswith("{") else tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML ({error}); mend it") from None
    for key, value in content.items():
        if isinstance(value, dict):
            yield from ((f"{key}-{name}", inner) for name, inner in value.items())
        else:
            yield key, value


def _read_plugin(path: Path) -> Iterator[tuple[str, Any]]:
    import yaml

    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML ({' '.join(str(error).split())})") from None
    if not isinstance(content, dict) or not isinstance(content.get("plugin_args") or {}, dict):
        raise InputError(f"{path} is no plugin file; give the keys plugin and plugin_args")
    plugin, details = str(content.get("plugin")).strip(), content.get("plugin_args") or {}
    if plugin.lower() not in _LOCAL_PLUGINS:
        raise InputError(f"{path} names the plugin {plugin}; only MultiProc and Linear can be used")
    if unknown := details.keys() - {"n_procs", "memory_gb", *_UNUSED_ARGUMENTS}:
        raise InputError(f"{path} sets {listed(unknown)}; give n_procs and memory_gb")
    yield "nprocs", 1 if plugin.lower() == "linear" else details.get("n_procs")
    memory = details.get("memory_gb")
    yield "mem-mb", f"{1024 * memory:.0f}" if isinstance(memory, int | float) else memory


def _as_flags(
    parser: argparse.ArgumentParser,
    settings: Iterator[tuple[str, Any]],
    given: list[str],
    path: Path,
) -> list[str]:
    actions = {flag: action for action in parser._actions for flag in action.option_strings}
    # A short flag may run into its value, as in -wDIR.
    named = (word.partition("=")[0] if word[:2] == "--" else word[:2] for word in given)
    taken = {actions[flag].dest for flag in named if flag in actions}
    words = []
    for key, value in settings:
        flag = "--" + key.strip().lstrip("-").lower().replace("_", "-")
        if flag not in actions or flag in ("--help", "--version", "--config-file"):
            raise InputError(f"{path} sets {key!r}, which is no setting; name a flag")
        if (action := actions[flag]).dest not in taken and value is not None:
            words += _words(parser, action, flag, value, f"{path}: {key}")
    return words


def _words(
    parser: argparse.ArgumentParser, action: argparse.Action, flag: str, value: Any, where: str
) -> list[str]:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise InputError(f"{where} must be true or false, not {value!r}")
        return [flag] * value
    items = value if isinstance(value, list) and action.nargs == "+" else [value]
    if not all(type(item) in (str, int, float) for item in items):
        raise InputError(f"{where} must be text or a number, not {value!r}")
    texts = [str(item).strip() for item in items]
    try:
        parser._get_values(action, list(texts))
    except argparse.ArgumentError as error:
        raise InputError(f"{where}: {error.message}") from None
    return [f"{flag}={texts[0]}"] if len(texts) == 1 else [flag] * bool(texts) + texts
