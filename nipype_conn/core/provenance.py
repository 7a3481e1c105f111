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
    merged: dict[str, list[Any]] = {"Sources": [], "Steps": []}
    for path in paths:
        record = read_json(_record_of(path)) if _record_of(path).is_file() else {}
        if record.get("Bytes") != path.stat().st_size:
            record = {"Sources": [str(path)], "Steps": []}
        for key, known in merged.items():
            known += [entry for entry in record[key] if entry not in known]
    return merged


def record_step(step: dict[str, Any], inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Note beside each output the history of the inputs, and then this step."""
    record = history(inputs)
    record["Steps"].append(step)
    for path in outputs:
        write_text(_record_of(path), json_text({**record, "Bytes": path.stat().st_size}))
