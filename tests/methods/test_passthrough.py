import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine

from nipype_conn.core.lattice import Lattice
from nipype_conn.core.streamlines import Streamlines
from nipype_conn.methods.passthrough.counting import Targets, count_streamlines, strongest_targets
from nipype_conn.methods.passthrough.walk import Walker
from nipype_conn.workflows import PassthroughSettings
from tests.helpers import oblique


def crossed(line, mask, affine):
    """The plain twin: test every point and segment against every voxel's box."""
    points, centres = apply_affine(np.linalg.inv(affine), line.astype(float)), np.argwhere(mask)
    hit = np.zeros(len(centres), bool)
    for point in points:
        hit |= (np.floor(point + 0.5) == centres).all(axis=1)
    for a, b in itertools.pairwise(points):
        faces = np.array([(centres - 0.5 - a) / (b - a), (centres + 0.5 - a) / (b - a)])
        hit |= faces.min(axis=0).max(axis=1).clip(min=0) < faces.max(axis=0).min(axis=1).clip(max=1)
    return hit


def target_at(point, targets, distance):
    own = crossed(point[None], targets.labels > 0, targets.affine)
    apart = np.linalg.norm(Lattice(targets.labels > 0, targets.affine).positions() - point, axis=1)
    nearest = own.argmax() if own.any() else apart.argmin()
    return targets.labels[targets.labels > 0][nearest] * (own.any() or apart.min() < distance)


def random_grid(rng):
    affine = oblique(rng.uniform(0.5, 3, 3) * rng.choice([-1, 1], 3), rng.uniform(-180, 180, 3))
    affine[0, 1] += rng.uniform(0, 0.2)
    shape = rng.integers(1, 8, 3)
    affine[:3, 3] = -affine[:3, :3] @ shape / 2
    return shape, affine


@given(st.integers(0, 9999), st.sampled_from(["ends", "touched"]), st.booleans())
def test_counts_equal_the_plain_twin(seed, assignment, traditional):
    rng = np.random.default_rng(seed)
    (shape, affine), (target_shape, target_affine) = random_grid(rng), random_grid(rng)
    mask, labels = rng.random(shape) < 0.7, rng.integers(-6, 4, target_shape).clip(0)
    mask.flat[0], labels.flat[-1] = True, 3
    targets, distance = Targets(labels, target_affine, 3), rng.choice([0.0, 1.5, 4.0])
    lines = [
        (rng.normal(0, 3, 3) + rng.normal(0, step, (points, 3)).cumsum(axis=0)).astype(np.float32)
        for step, points in zip(rng.choice([0.3, 1, 9], 40), rng.integers(0, 12, 40), strict=True)
    ]
    seeds = rng.normal(0, 2, (40, 3)).astype(np.float32)

    expected = np.zeros((mask.sum(), 4), int)
    for line, origin in zip(lines, seeds, strict=True):
        if assignment == "touched":
            reached = labels[labels > 0][crossed(line, labels > 0, target_affine)]
        else:
            reached = [target_at(end, targets, distance) for end in (*line[:1], *line[-1:])]
        for target in set(reached):
            expected[:, target] += crossed(origin[None] if traditional else line, mask, affine)

    counts = count_streamlines(
        (Streamlines.of(lines[start : start + 7]) for start in range(0, 40, 7)),
        Lattice(mask, affine),
        targets,
        PassthroughSettings(assignment=assignment, end_distance=distance),
        seeds=seeds if traditional else None,
        threads=3,
    )
    np.testing.assert_array_equal(counts.by_voxel, expected[:, 1:])
    assert counts.streamlines == 40


@pytest.mark.parametrize(
    ("line", "labels"),
    [
        ([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 0.2, 0], [2, 0, 0]], [1, 4, 5, 7, 8]),  # re-enters
        ([[0, 0, 0], [2, 2, 0]], [1, 5, 9]),  # through corners
        ([[2, 2, 0], [0, 0, 0]], [1, 5, 9]),
        ([[-1e5, 1, 0], [1e5, 1, 0]], [2, 5, 8]),
        ([[0, 0.5, 0], [2, 0.5, 0]], [2, 5, 8]),  # along a face
        ([[0, 0, 0], [np.nan, 0, 0], [2, 2, 0], [2, 2, 0], [np.inf, 0, 0]], [1, 9]),
        ([[0, 0, 5], [2, 2, 5]], []),
    ],
)
def test_exact_walks(line, labels):
    walker = Walker(np.arange(1, 10).reshape(3, 3, 1), np.eye(4))
    assert sorted(walker(Streamlines.of([np.array(line)]))[0]) == labels


def test_many_long_streamlines_outgrow_the_first_buffer():
    walker = Walker(np.arange(1, 201).reshape(200, 1, 1), np.eye(4))
    found, bounds = walker(Streamlines.of([np.array([[0, 0, 0], [199, 0, 0]])] * 50))
    assert bounds.tolist() == list(range(0, 10_001, 200))
    np.testing.assert_array_equal(np.bincount(found)[1:], 50)


def test_strongest_target():
    assert strongest_targets(np.array([[0, 0], [1, 2], [3, 3]])).tolist() == [0, 2, 1]
