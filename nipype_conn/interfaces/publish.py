"""The interface that copies results out of the work folder."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from nipype_conn.bids.derivative import Dataset, Output, describe_dataset, publish


class _PublishOutputSpec(TraitedSpec):
    done = traits.Bool(True, usedefault=True, desc="for a later node to wait on")


class Publish(SimpleInterface):
    """Copy each input file to its place in a derivative. Never cached: outputs get deleted."""

    input_spec = DynamicTraitedSpec
    output_spec = _PublishOutputSpec
    _always_run = True

    def __init__(self, destinations: dict[str, Output], dataset: Dataset | None = None) -> None:
        super().__init__()
        self.destinations, self.dataset = destinations, dataset
        add_traits(self.inputs, list(destinations))

    def _run_interface(self, runtime: Any) -> Any:
        given = self.inputs.get_traitsfree()
        results = [
            (Path(given[field]) if output.wanted and given.get(field) else None, output)
            for field, output in self.destinations.items()
        ]
        if self.dataset:
            describe_dataset(self.dataset.output_dir, self.dataset.bids_dir)
        publish(results, self.dataset.bids_dir if self.dataset else None)
        return runtime
