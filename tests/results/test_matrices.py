import networkx as nx
import numpy as np
import pandas as pd
import pytest

from nipype_conn import InputError
from nipype_conn.results import graph_measures, load_graph, load_matrix
from tests.helpers import matrix, output


def test_a_result_loads_as_a_frame_and_as_the_graph_that_was_exported(study):
    path = output(study[1], "meas-visits_desc-markov_relmat.tsv")
    frame, graph = load_matrix(path), load_graph(path)
    pd.testing.assert_frame_equal(frame, matrix(study[1] / "sub-01", "visits"))
    assert frame.attrs["RelationshipMeasure"] == "visits"
    weights = (frame + frame.T) / 2 * (1 - np.eye(16))
    np.testing.assert_allclose(nx.to_pandas_adjacency(graph), weights)

    exported = nx.read_graphml(path.with_suffix(".graphml"))
    assert list(exported) == list(frame.index)
    assert nx.utils.edges_equal(exported.edges(data=True), graph.edges(data=True))
    assert exported.graph["length"] == "1 / weight"
    saved = pd.read_csv(output(study[1], "meas-visits_desc-markov_nodes.tsv"), sep="\t")
    np.testing.assert_allclose(saved["strength"], weights.sum(), rtol=1e-6)
    np.testing.assert_allclose(saved["betweenness"], graph_measures(path)[0]["betweenness"], 1e-6)


def test_names_that_look_like_numbers_stay_text_and_absent_regions_are_no_nodes(tmp_path):
    path = tmp_path / "own.tsv"
    path.write_text("node\t01\tNA\tx\n01\t0\t2\tn/a\nNA\t4\t0\tn/a\nx\tn/a\tn/a\tn/a\n")
    assert list(load_matrix(path).index) == ["01", "NA", "x"]
    graph = load_graph(path, measure="count")
    assert list(graph) == ["01", "NA"]
    assert graph["01"]["NA"] == {"weight": 3, "length": 1 / 3}


def test_a_cost_is_not_taken_for_a_strength(study):
    with pytest.raises(InputError, match="no strength"):
        load_graph(output(study[1], "meas-cost_desc-fodfgraph_relmat.tsv"))
