import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation

from nipype_conn.methods.diffusion.chebyshev import CompiledScheme
from nipype_conn.methods.diffusion.conductances import conductances, fastest_rate
from nipype_conn.methods.diffusion.connectome import concentrations, connectome
from nipype_conn.methods.diffusion.devices import HOST
from nipype_conn.methods.diffusion.intervals import NODES, integral_above
from nipype_conn.methods.diffusion.schemes import make_scheme
from nipype_conn.methods.diffusion.selling import decompose
from nipype_conn.methods.diffusion.series import later_coefficients
from nipype_conn.methods.diffusion.settings import LONGEST_S, DiffusionSettings
from tests.helpers import oblique
from tests.methods import diffusion_twin as twin

seeds = st.integers(0, 2**32 - 1)


def solve(medium, regions, device=HOST, threads=1, **options):
    settings = DiffusionSettings(**options)
    return connectome(make_scheme(medium, settings, device), regions, settings, threads=threads)


def maps(medium, sources, times, **options):
    settings = DiffusionSettings(map_times=times, **options)
    return concentrations(make_scheme(medium, settings, HOST), sources, settings)


@given(seeds)
def test_selling_rebuilds_the_tensor_from_non_negative_weights(seed):
    tensors = twin.random_tensors(np.random.default_rng(seed), 50, least=1e-5)
    weights, offsets = decompose(tensors)
    assert (weights >= 0).all()
    rebuilt = np.einsum("vk,vki,vkj->vij", weights, offsets, offsets)
    np.testing.assert_allclose(rebuilt, tensors, atol=1e-9)


@given(seeds)
def test_the_operator_is_symmetric_non_negative_and_within_its_bound(seed):
    links = conductances(twin.rough(seed)[0])
    dense = links.toarray()
    assert (dense == dense.T).all()
    assert dense.min() >= 0
    largest = np.linalg.eigvalsh(np.diag(dense.sum(axis=1)) - dense)[-1]
    assert largest <= fastest_rate(links) < 1.4 * largest


@given(seeds, st.floats(0.1, 1))
def test_the_part_of_a_curve_above_a_level(seed, until):
    height, phase = np.random.default_rng(seed).random((2, 40))

    def curves(times):
        return 0.5 + height * np.sin(2 * times[:, None] + 7 * phase) / 2

    values, level = curves((np.arange(4000) + 0.5) * until / 4000), np.full(40, 0.5)
    expected = until * (values * (values > 0.5)).mean(axis=0)
    found = integral_above(list(curves(NODES)), level, until, HOST)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def gaussian_error(refinement, **options):
    """Spread a Gaussian in an oblique tensor on thick, rotated voxels."""
    axes = Rotation.from_euler("xyz", (30, 50, -20), degrees=True).as_matrix()
    tensor, seconds = axes * [1.5e-3, 6e-4, 4e-4] @ axes.T, 4000
    affine, shape = oblique(np.array([1.5, 2, 3]) / refinement), np.array([26, 20, 13]) * refinement
    medium = twin.uniform(np.ones(shape, bool), affine, tensor)
    away = medium.lattice.positions() - medium.lattice.positions().mean(axis=0)

    def gaussian(time):
        spread = 4 * np.eye(3) + 2 * time * tensor
        squares = (away @ np.linalg.inv(spread) * away).sum(axis=1)
        return np.exp(-squares / 2) / np.sqrt(np.linalg.det(spread))

    scheme = make_scheme(medium, DiffusionSettings(tolerance=1e-6, **options), HOST)
    state = np.zeros((scheme.size, scheme.widths[0]), np.float32)
    state[scheme.rows, 0] = gaussian(0)
    for _ in range(refinement**2):
        state = scheme.advance(state, seconds / refinement**2, np.zeros(scheme.size, bool))[-1]
    found = state[scheme.rows, 0]
    return np.linalg.norm(found - gaussian(seconds)) / np.linalg.norm(gaussian(seconds))


def test_the_lattice_converges_to_the_gaussian_at_second_order():
    errors = [gaussian_error(refinement) for refinement in (1, 2, 4)]
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.1)
    assert errors[0] > 3.5 * errors[1]
    assert errors[2] < 0.01


def test_the_spectral_scheme_converges_to_the_gaussian():
    coarse, fine = (gaussian_error(refinement, scheme="spectral") for refinement in (1, 2))
    assert fine < min(coarse / 10, 1e-3)


def test_grey_and_white_matter_conduct_in_series():
    """A rod, half white and half grey, against the same rod cut 15 times finer."""

    def in_last_quarter(cells):
        factors = np.repeat([1, 0.01], cells // 2)
        affine = np.diag([16 / cells, 1, 1, 1])
        rod = twin.uniform(np.ones((cells, 1, 1), bool), affine, factors=factors)
        return maps(rod, [np.arange(cells // 4)], [2e6])[-cells // 4 :].mean()

    assert in_last_quarter(16) == pytest.approx(in_last_quarter(240), rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_lattice_equals_the_exponential_and_keeps_mass_and_range(seed):
    medium, regions = twin.rough(seed)
    times = [1, 1e3, 1e5, 1e7]
    found, (exact, members) = maps(medium, regions, times), twin.exact_solution(medium, regions)
    np.testing.assert_allclose(found, np.stack([exact(t) for t in times], axis=2), atol=2e-4)
    np.testing.assert_allclose(found.sum(axis=0, dtype=float).T / members.sum(axis=0), 1, 1e-4)
    assert 0 <= found.min() <= found.max() <= 1


@pytest.mark.parametrize("normal", [(1, 0, 0), (0, 0, 1), (1, 1, 0), (1, -1, 1)])
def test_nothing_crosses_a_gap_of_one_voxel(normal):
    side = np.tensordot(normal, np.indices((9, 9, 9)) - 4, 1)
    medium = twin.uniform(side != 0, oblique())
    sharp = twin.random_tensors(np.random.default_rng(0), len(medium.factors), least=1e-5)
    medium, below = medium._replace(tensors=sharp), side[side != 0] < 0
    assert np.abs(decompose(medium.along_axes())[1]).max() > 3
    assert conductances(medium)[below][:, ~below].nnz == 0
    assert not maps(medium, [np.flatnonzero(below)], [1e6])[~below].any()


@pytest.mark.parametrize("horizon", [0, 3000, 3e7])
def test_the_integrals_equal_brute_force(horizon):
    medium, regions = twin.rough(4)
    found = solve(medium, regions, horizon=horizon)
    above, whole = twin.slow_integrals(medium, regions, found.horizon)
    np.testing.assert_allclose(found.thresholded, above, rtol=0.01, atol=1e-3 * above.max())
    np.testing.assert_allclose(found.unthresholded, whole, rtol=0.01, atol=1e-4 * whole.max())
    assert found.mass_error < 1e-4
    assert found.horizon == horizon or not horizon


@pytest.mark.parametrize("arrival", [0.1, 0.5])
def test_the_horizon_is_when_the_worst_pair_is_served(arrival):
    medium, regions = twin.rough(4)
    solution, members = twin.exact_solution(medium, regions)
    horizon = solve(medium, regions, arrival=arrival).horizon
    shares = (members.T @ solution(horizon)) / (members.T @ solution(1e20))
    assert shares.min() == pytest.approx(arrival, rel=0.02)


def test_pieces_have_their_own_steady_states_and_lone_regions_get_zeros():
    mask = np.ones((21, 2, 2), bool)
    mask[[12, 18]] = False
    x = np.argwhere(mask)[:, 0]
    parts = [x < 2, x == 3, x == 11, (x == 13) | (x == 7), x == 14, x > 18, x < 0]
    medium, regions = twin.uniform(mask), [np.flatnonzero(part) for part in parts]
    found = solve(medium, regions)
    above, _ = twin.slow_integrals(medium, regions[:-1], found.horizon)
    assert found.horizon < 1e5
    np.testing.assert_allclose(found.thresholded[:-1, :-1], above, 0.02, 2e-3 * above.max())
    measures = found.measures(voxel_volume=2.0)
    for matrix in measures.values():
        assert np.isnan([matrix[-1], matrix[:, -1]]).all()
        assert not np.any([matrix[5, :-1], matrix[:-1, 5]])
    np.testing.assert_allclose(np.diag(measures["concentration"])[:-1], 2 * above.sum(1), 0.02)
    assert np.nansum(measures["share"][0]) == pytest.approx(1)
    assert solve(medium, [regions[0], regions[5]]).horizon == 0


def test_a_region_that_is_nearly_cut_off_cannot_prolong_the_run_for_ever():
    rod = twin.uniform(np.ones((5, 1, 1), bool), factors=np.array([1, 1, 1e-9, 1, 1]))
    assert solve(rod, [np.array([0]), np.array([4])]).horizon == LONGEST_S


def test_threads_and_scarce_memory_change_nothing():
    medium, regions = twin.rough(5, regions=60)
    # The worst-served pairs come last, so that the first group has to run again.
    regions = regions[25:35] * 5 + regions[:5] + regions[-5:]
    expected = solve(medium, regions)
    for other in solve(medium, regions, threads=3), solve(medium, regions, HOST._replace(room=int)):
        assert other.horizon == pytest.approx(expected.horizon, rel=1e-5)
        np.testing.assert_allclose(other.thresholded, expected.thresholded, rtol=1e-4)


def test_the_remotest_sources_come_first_so_that_no_group_runs_again(monkeypatch):
    rod = twin.uniform(np.ones((120, 1, 1), bool))
    # In the given order, the rod's two ends would be in the last group.
    regions = [np.array([voxel]) for voxel in np.argsort(np.abs(np.arange(120) - 59.5))]
    expected = solve(rod, regions, threads=3)
    advanced = []
    advance = CompiledScheme.advance

    def noting(scheme, state, seconds, watched, elapsed):
        advanced.append(elapsed)
        return advance(scheme, state, seconds, watched, elapsed)

    monkeypatch.setattr(CompiledScheme, "advance", noting)
    found = solve(rod, regions, HOST._replace(room=int))
    assert advanced.count(0) == 3
    np.testing.assert_array_equal(found.thresholded, expected.thresholded)
    _, whole = twin.slow_integrals(rod, regions, found.horizon)
    np.testing.assert_allclose(found.unthresholded, whole, rtol=0.01, atol=1e-4 * whole.max())


@pytest.mark.parametrize("earlier", [0.5, 30, 1e3, 1e5])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_a_later_series_is_right_for_every_mode_that_is_left(earlier, tolerance):
    series = later_coefficients(earlier, earlier, tolerance)
    rates = np.r_[np.linspace(0, 1, 5000), np.geomspace(1e-8, 1, 5000)]
    gains = np.polynomial.chebyshev.chebval(1 - 2 * rates, series)
    errors = gains - np.exp(-earlier * np.outer(NODES[1:], rates))
    assert np.abs(errors * np.exp(-earlier * rates)).max() < tolerance
    assert np.abs(gains).max() < 1 + tolerance
    assert len(series) % 2 == 1
    assert earlier < 1e5 or series.any(axis=1).mean() < 0.3


def test_the_schemes_agree_on_a_smooth_phantom():
    medium, regions = twin.smooth_phantom()
    lattice = solve(medium, regions)
    spectral = solve(medium, regions, scheme="spectral", horizon=lattice.horizon)
    for kind in ("thresholded", "unthresholded"):
        ours, theirs = getattr(lattice, kind), getattr(spectral, kind)
        assert linalg.norm(ours - theirs) < 0.05 * linalg.norm(ours)
