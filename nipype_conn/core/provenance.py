"""The record of how a file was made, which travels beside it from step to step."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype_conn.core.files import json_text, read_json, write_text


def _record_of(path: Path) -> Path:
    # Nipype spares files named provenance.* when it cleans a node's folder.
    return path.with_name(f"provenance.{path.name}.json")


def history(paths: Iterable[Path]) -> dict[str, Any]:
    """Return the user's files (``Sources``) and the ``Steps`` behind some files, oldest first."""
    sources: dict[str, None] = {}
    steps: list[dict[str, Any]] = []
    for path in paths:
        record = read_json(_record_of(path)) if _record_of(path).is_file() else {}
        if record.get("Bytes") != path.stat().st_size:
            record = {"Sources": [str(path)], "Steps": []}
        sources |= dict.fromkeys(record["Sources"])
        steps += [step for step in record["Steps"] if step not in steps]
    return {"Sources": list(sources), "Steps": steps}


def record_step(step: dict[str, Any], inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Note beside each output the history of the inputs, and then this step."""
    record = history(inputs)
    record["Steps"].append(step)
    for path in outputs:
        write_text(_record_of(path), json_text({**record, "Bytes": path.stat().st_size}))


def sizes_of(outputs: Iterable[Path]) -> dict[str, int]:
    """Return the bytes of each output and its record, by name."""
    files = (file for path in outputs for file in (path, _record_of(path)))
    return {file.name: file.stat().st_size for file in files}
