import numpy as np
import pytest

from nipype_conn.simulation.networks import random_bundles
from nipype_conn.simulation.signals import tightest_bend


def test_the_tightest_bend_of_a_circle_is_about_its_radius():
    angles = np.linspace(0, np.pi, 12)
    arc = 9 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    # A natural spline is straight at its ends, and makes up for that just after them.
    assert 0.75 * 9 < tightest_bend(arc) < 9
    assert tightest_bend(2 * arc) == pytest.approx(2 * tightest_bend(arc), rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_winding_bundles_bend_more_tightly_but_do_not_pass_through_themselves(seed):
    usual, winding = (random_bundles(seed, winding=way)[1].values() for way in (False, True))
    bends = [tightest_bend(bundle.points) for bundle in winding]
    assert all(bend >= bundle.radius for bend, bundle in zip(bends, winding, strict=True))
    assert max(bends) < np.median([tightest_bend(bundle.points) for bundle in usual])
