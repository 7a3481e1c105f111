"""The interface that measures a region matrix as a graph."""

import re

import networkx as nx
import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.api.graphs import as_graph, measures_of, read_weights
from nipype_conn.core.atomic import replacing
from nipype_conn.core.records import Facts
from nipype_conn.interfaces.base import Step, StepInputSpec, input_file
from nipype_conn.io.tsv import write_spreadsheet
from nipype_conn.statistics.records import GRAPH_MEASURES

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class _GraphMeasuresInputSpec(StepInputSpec):
    matrix_file = input_file("a square matrix of strengths")
    measure = traits.Str(mandatory=True, desc="its measure, which says how weights become lengths")


class _GraphMeasuresOutputSpec(TraitedSpec):
    nodes_file = File(exists=True, desc="each region's measures")
    graphml_file = File(exists=True, desc="the undirected graph, with all measures")


class GraphMeasures(Step):
    """Find strength, efficiency, clustering, betweenness and modules; export GraphML.

    Parameters
    ----------
    matrix_file
        A (regions, regions) ``relmat.tsv`` in which large means strong.
    measure
        Its measure, such as ``count``, which says how weights become lengths.

    Outputs
    -------
    nodes_file, graphml_file
        A row of measures for each region, and the undirected graph.

    References
    ----------
    Rubinov M, Sporns O. NeuroImage 52 (2010) 1059-1069. doi:10.1016/j.neuroimage.2009.10.003
    """

    record = GRAPH_MEASURES
    input_spec = _GraphMeasuresInputSpec
    output_spec = _GraphMeasuresOutputSpec

    def _compute(self) -> Facts:
        path = self._path("matrix_file")
        measure = self.inputs.measure
        matrix, _ = read_weights(path, measure)
        regions = matrix.rows
        found = measures_of(matrix, measure)
        by_region = dict(zip(regions, np.transpose([*found.nodal.values()]).tolist(), strict=True))
        rows = ([name, *values] for name, values in by_region.items())
        write_spreadsheet(self._output("nodes_file", "nodes.tsv"), ["node", *found.nodal], rows)

        overall = {name: None if np.isnan(v) else float(v) for name, v in found.overall.items()}
        graph = as_graph(matrix, measure)
        graph.graph.update({name: value for name, value in overall.items() if value is not None})
        for name in graph:
            graph.nodes[name].update(zip(found.nodal, by_region[name], strict=True))
        graph = nx.relabel_nodes(graph, lambda name: _NOT_XML.sub(lambda c: repr(c[0])[1:-1], name))
        with replacing(self._output("graphml_file", "graph.graphml")) as partial:
            nx.write_graphml_xml(graph, partial)
        return {"Length": graph.graph["length"], "Measures": overall}
