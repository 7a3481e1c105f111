"""Each method's kernel and its peer on one problem, with the least work that the problem takes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from diffusion import read_problem
from passthrough_counter import count, tckmap
from problems import Files
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from voxel import read_graph

from nipype_conn.api.atlases import read_regions_in
from nipype_conn.api.markov_operator import read_field
from nipype_conn.core.labels import region_voxels
from nipype_conn.core.lanes import LINE
from nipype_conn.core.lattice import Lattice
from nipype_conn.io.images import read_fod
from nipype_conn.methods.diffusion import chebyshev
from nipype_conn.methods.diffusion import connectome as diffusion
from nipype_conn.methods.diffusion.devices import HOST
from nipype_conn.methods.fodf_graph.connectome import cheapest_paths
from nipype_conn.methods.fodf_graph.graph import build_graph
from nipype_conn.methods.markov import connectome as markov
from nipype_conn.methods.markov.chain import build_chain
from nipype_conn.methods.markov.particles import Particles
from nipype_conn.methods.markov.settings import ParticleSettings
from nipype_conn.methods.markov.steps import STEPS
from nipype_conn.methods.voxel import connectome as voxel
from nipype_conn.methods.voxel.graph import BLOCK
from nipype_conn.methods.voxel.relaxation import CpuSolver
from nipype_conn.workflows import DiffusionSettings, FodfGraphSettings, MarkovSettings

_SAMPLE = 6


class Work(NamedTuple):
    """What solving took at the least."""

    bytes: float
    operations: float


class Run(NamedTuple):
    """One side of a race, set up. Our side's function returns its `Work`."""

    solve: Callable[[], Any]
    share: float = 1  # of the sources, where a peer would take too long for all


def _regions(files: Files, grid: Any, mask: np.ndarray) -> list[np.ndarray]:
    return list(filter(len, region_voxels(*read_regions_in(files["regions"], None, grid, mask))))


def _spread(items: Any, count: int = _SAMPLE) -> list[Any]:
    return list(items[:: -(-len(items) // count)])


def _relaxing(nodes: int, edges: int, sources: int, block: int) -> Work:
    """Each edge is added and compared once; each cost is read and written once."""
    return Work(sources * 8 * (nodes + edges / block), sources * 2 * edges)


def fodf_graph(files: Files, scratch: Path, threads: int, ours: bool) -> Run:
    """Find paths from every region."""
    fod, mask, grid = read_fod(files["fod"], "tournier07", files["white"])
    graph = build_graph(fod, Lattice(mask, grid.affine), FodfGraphSettings(), threads=threads)
    regions, nodes = _regions(files, grid, mask), len(graph.arrivals)
    if not ours:
        rows = graph.costs.astype(float), graph.heads, graph.first_edge.astype(np.int32)
        search = partial(dijkstra, sparse.csr_array(rows, shape=(nodes, nodes)), min_only=True)
        starts = [graph.first_node[voxels] for voxels in _spread(regions)]
        return Run(lambda: [search(indices=one) for one in starts], len(starts) / len(regions))

    def solve() -> Work:
        cheapest_paths(graph, regions, regions, threads=threads)
        return _relaxing(nodes, len(graph.heads), len(regions), LINE)

    return Run(solve)


def passthrough(files: Files, scratch: Path, threads: int, ours: bool) -> Run:
    """Count the streamlines, from files to files."""
    if not ours:
        return Run(partial(tckmap, files["tracks"], files["source"], scratch / "map.nii", threads))
    inputs = {f"{name}_file": files[name] for name in ("source", "targets")}

    def solve() -> Work:
        count(str(scratch), threads, inputs | {"tractogram_file": files["tracks"]})
        size = files["tracks"].stat().st_size
        # A point has 12 bytes, and takes 18 operations to bring to the grid.
        return Work(size, size / 12 * 18)

    return Run(solve)


def markov_chain(files: Files, scratch: Path, threads: int, ours: bool) -> Run:
    """Track from every region."""
    settings = MarkovSettings()
    field, grid = read_field(files["fod"], "tournier07", files["white"], files["gamma"], settings)
    regions = _regions(files, grid, field.lattice.mask)
    if not ours:
        walk = partial(Particles(field, threads=threads).walk, random_seed=0, threads=threads)
        walk(regions[0], ParticleSettings(count=1))
        seeds = _spread(regions)
        return Run(lambda: [walk(s, ParticleSettings()) for s in seeds], len(seeds) / len(regions))
    chain = build_chain(field, threads=threads)

    def solve() -> Work:
        markov.connectome(chain, regions, settings, threads=threads)
        # Each state is read and written once, and each transition made once, both ways.
        moved = 8 * len(STEPS) * len(chain.links) + chain.entries.nbytes / LINE
        return Work(len(regions) * moved, len(regions) * 4 * len(chain.entries))

    return Run(solve)


class _CountingScheme(chebyshev.CompiledScheme):
    """Notes each series: its terms times its sources, and its operator's links."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.products: list[int] = []
        self.links: list[int] = []

    def _sum(self, held: Any, state: np.ndarray, series: np.ndarray, watched: np.ndarray) -> Any:
        self.products.append(len(series) * state.shape[1])
        self.links.append(len(held[1]))
        return super()._sum(held, state, series, watched)


def diffusion_equation(files: Files, scratch: Path, threads: int, ours: bool) -> Run:
    """Spread from every region."""
    names = {"tensor_file": "tensor", "tissues_file": "tissues", "labels_file": "atlas"}
    medium, regions = read_problem({field: files[name] for field, name in names.items()})
    settings = DiffusionSettings()

    def solve() -> Work | None:
        scheme = (_CountingScheme if ours else chebyshev.SparseScheme)(medium, settings, HOST)
        diffusion.connectome(scheme, regions, settings, threads=threads)
        if not ours:
            return None
        # A term reads two states and writes one; a link is a difference, a product and a sum.
        products = sum(scheme.products)
        links = np.average(scheme.links, weights=scheme.products)
        return Work(products * 12 * scheme.size, products * 3 * (links + scheme.size))

    return Run(solve)


def voxel_graph(files: Files, scratch: Path, threads: int, ours: bool) -> Run:
    """Find paths from every voxel."""
    graph = read_graph(files["tensor"], files["nodes"])
    nodes = len(graph.voxels)
    if not ours:
        starts = _spread(range(nodes), 50)
        search = partial(dijkstra, graph.matrix().astype(float), indices=starts)
        return Run(search, len(starts) / nodes)

    def solve() -> Work:
        voxel.connectome(graph, partial(CpuSolver, graph), threads=threads)
        return _relaxing(nodes, len(graph.heads), nodes, BLOCK)

    return Run(solve)


RACES = {
    "fodf-graph": (fodf_graph, "SciPy's Dijkstra, 1 thread"),
    "passthrough": (passthrough, "`tckmap -precise`"),
    "markov": (markov_chain, "10^6 particles a region"),
    "diffusion": (diffusion_equation, "`scipy.sparse`"),
    "voxel": (voxel_graph, "SciPy's Dijkstra, 1 thread"),
}
