"""The Markov-chain tracker's parameters, in two presets."""

from dataclasses import dataclass
from typing import Any, Literal

from nipype_conn.core.errors import InputError
from nipype_conn.core.settings import ByPreset, PresetSettings, Settings, setting

MOST_SCRATCH_BYTES = 4 * 2**30  # the cross-section uses fewer threads if they would take more
_TEAM_BYTES = 4 * 98 * 17  # for each voxel: 16 lanes of each step, and their largest
_ROOM_FOR_TEAMS = 5 * 2**28


def visit_teams(voxels: int, regions: int, threads: int) -> int:
    """Return how many blocks of 16 regions propagate at once.

    Two threads can share a block and its memory, but then each waits a sixth of the time.
    """
    if threads * voxels * _TEAM_BYTES <= _ROOM_FOR_TEAMS and regions > 24 * threads:
        return threads
    return max(threads // 2, 1)


def most_team_bytes(voxels: int, threads: int) -> int:
    """Bound the memory of those blocks, for a mask of at most so many voxels."""
    each = voxels * _TEAM_BYTES
    return max(each * max(threads // 2, 1), min(each * threads, _ROOM_FOR_TEAMS))


@dataclass(frozen=True, kw_only=True)
class MarkovSettings(PresetSettings):
    """Parameters of the Markov-chain tracker. The preset fills in those that are not given."""

    preset: Literal["accurate", "published"] = setting(
        "accurate", "the settings that recover known bundles best, or the publication's"
    )
    fodf: Literal["csd", "qball"] = setting(ByPreset("csd", "qball"), "the model of the fODF")
    domain: Literal["white-matter", "gamma"] = setting(
        ByPreset("white-matter", "gamma"), "track in white matter, or where gamma exceeds 1/3"
    )
    threshold: float = setting(
        ByPreset(0.1, 0.0),
        "amplitudes under this fraction of the voxel's largest are dropped",
        low=0,
        high=1,
    )
    power: float = setting(
        ByPreset(4.0, 1.0), "amplitudes are raised to this power", low=0.25, high=16
    )
    max_angle: float = setting(
        ByPreset(36.0, 45.0),
        "half-angle of the cone around the last step",
        low=10,
        high=89,
        metavar="DEGREES",
    )
    inertia: float = setting(
        ByPreset(0.0, 1.0), "the last step weighs this times 1 - gamma in the next", low=0, high=1
    )
    gaps: Literal["end", "jump"] = setting(
        ByPreset("end", "jump"), "what a long step does at a gap in the mask"
    )
    smoothing: float = setting(
        1.5,
        "SD of the Gaussian that smooths a visitation map",
        low=0,
        high=10,
        metavar="MM",
        role="distance",
    )
    sums: Literal["raw", "smoothed"] = setting(
        ByPreset("raw", "smoothed"), "the visitation map that is summed over regions and targets"
    )
    map_tolerance: float = setting(
        1e-3, "a visitation map stops with this share of its mass left", low=1e-12, high=0.5
    )
    matrix_tolerance: float = setting(
        1e-6, "the same for each row of the region matrix", low=1e-12, high=0.5
    )
    max_sweeps: int = setting(
        600, "stop after so many sweeps, whatever is left", low=1, high=10**6, metavar="N"
    )
    seeds: tuple[str, ...] = setting(
        (),
        "also write a visitation map from each region, mask file or x,y,z in mm",
        metavar="PLACE",
        role="place",
    )
    targets: tuple[str, ...] = setting(
        (),
        "sum those over regions, masks or spheres at x,y,z (default: all regions)",
        metavar="PLACE",
        role="place",
    )
    sphere_width: float = setting(
        10.0, "diameter of a target's sphere", low=0.1, high=100, metavar="MM", role="distance"
    )
    visits_only: bool = setting(False, "leave out the crosssection, length and fa matrices")

    @property
    def has_crosssection(self) -> bool:
        """Only CSD's amplitudes are amounts of fibre."""
        return self.fodf == "csd" and not self.visits_only

    def __post_init__(self, _original: Any) -> None:
        super().__post_init__(_original)
        if self.targets and not self.seeds:
            raise InputError("targets need seeds; give some, or read the region matrix")


@dataclass(frozen=True, kw_only=True)
class ParticleSettings(Settings):
    """Parameters of the particle tracker. The defaults are the publication's."""

    count: int = setting(10**6, "particles for each seed", low=1, high=10**9, metavar="N")
    step: float = setting(0.5, "step length", low=0.05, high=5, metavar="MM", role="distance")
    max_angle: float = setting(
        30.0, "half-angle of the cone around the last step", low=10, high=89, metavar="DEGREES"
    )
    max_length: float = setting(
        1000.0, "longest walk", low=5, high=10**5, metavar="MM", role="distance"
    )
