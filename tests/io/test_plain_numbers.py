import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nipype_conn import InputError
from nipype_conn.core.labels import LabelTable
from nipype_conn.io.matrices import read_matrix, write_matrix
from nipype_conn.io.plain_numbers import parse_plain

moderate = st.floats(1e-12, 1e20) | st.floats(-1e20, -1e-12) | st.sampled_from([0, np.nan])


@given(st.lists(moderate, min_size=1, max_size=50))
def test_what_we_write_is_read_as_python_reads_it(values):
    cells = [f"{value:.10g}" for value in values]
    np.testing.assert_array_equal(parse_plain("\t".join(cells), len(cells)), np.array(cells, float))


@settings(max_examples=2000)
@given(st.text("0123456789.e+-\tna ", max_size=25))
def test_any_text_is_read_rightly_or_left_to_numpy(text):
    cells = text.split("\t")
    assert parse_plain(text, len(cells) + 1) is None
    assert parse_plain(text, len(cells) - 1) is None
    if (found := parse_plain(text, len(cells))) is not None:
        np.testing.assert_array_equal(found, list(map(float, cells)))


@pytest.mark.parametrize("scale", [1, 1e-200])
def test_a_large_matrix_reads_back_and_a_damaged_row_is_named(tmp_path, scale):
    table = LabelTable.of(f"region{number}" for number in range(260))
    matrix = scale * np.random.default_rng(0).lognormal(0, 3, (260, 260))
    matrix[3] = np.nan
    write_matrix(path := tmp_path / "relmat.tsv", matrix, table, table)
    np.testing.assert_allclose(read_matrix(path).values, matrix, rtol=1e-9)
    path.write_text(path.read_text().replace("\nregion7\t", "\nregion7\tx"))
    with pytest.raises(InputError, match="damaged row 'region7'"):
        read_matrix(path)
