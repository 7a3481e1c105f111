"""The methods that the BIDS-App offers. No heavy import: ``--help`` reads this."""

from typing import NamedTuple

from nipype_conn.core.settings import Settings
from nipype_conn.methods.fodf_graph.settings import FodfGraphSettings


class Method(NamedTuple):
    """A method's name on the command line, and its settings.

    Its module in this package, named alike, has ``add_to_scan(steps, settings)``.
    """

    name: str
    settings: type[Settings]

    @property
    def module(self) -> str:
        """The module that wires the method into a scan's workflow."""
        return f"nipype_conn.workflows.{self.name.replace('-', '_')}"


METHODS = (Method("fodf-graph", FodfGraphSettings),)
