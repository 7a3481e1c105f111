import shutil

from nipype_conn.interfaces import FitTensor, base
from tests.helpers import scan_inputs


def test_hash_covers_software_and_paths_but_not_threads(pristine, tmp_path, monkeypatch):
    def digest(**changes):
        step = FitTensor(**{**scan_inputs(pristine), **changes})
        return step.inputs.get_hashval("timestamp")[1]

    plain = digest()
    assert digest(num_threads=7) == plain
    assert digest(bvec_file=shutil.copy2(scan_inputs(pristine)["bvec_file"], tmp_path)) != plain
    for name, value in (("_library_versions", {"nipype-conn": "9"}), ("_source_digest", "edited")):
        with monkeypatch.context() as patch:
            patch.setattr(base, name, lambda value=value: value)
            assert digest() != plain
