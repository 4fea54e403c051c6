"""The table of named graphs, and the two ways to get one: the real data or a stand-in."""

import os
import threading
import urllib.error
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from torch_geometric.data import Data

from scv_torch.datasets.generate import community_graph
from scv_torch.datasets.sources import Amazon, EdgeFile, OGBLinks, Planetoid, Source

_NETWORK_TIMEOUT_SECONDS = 4.0


@dataclass(frozen=True)
class GraphSpec:
    """What is known of a graph without loading it.

    `sources` lists where the real graph can be read, best first. `communities` is set for a graph
    that has a stand-in, which has exactly `nodes` and `edges`.
    """

    title: str
    nodes: int
    edges: int
    features: int | None
    sources: tuple[Source, ...] = ()
    communities: int | None = None

    def source_in(self, root: str | os.PathLike[str]) -> Source | None:
        """The best source whose files are already in `root`."""
        folder = Path(root).expanduser()
        return next((source for source in self.sources if source.path(folder).exists()), None)


_PUBMED_SOURCES = (Planetoid("PubMed"), EdgeFile("pubmed-edges.csv.gz", nodes=19_717))

GRAPHS = {
    "cora": GraphSpec("Cora", 2_708, 10_556, 1_433, (Planetoid("Cora"),)),
    "citeseer": GraphSpec("CiteSeer", 3_327, 9_104, 3_703, (Planetoid("CiteSeer"),)),
    "pubmed": GraphSpec("Pubmed", 19_717, 88_648, 500, _PUBMED_SOURCES),
    "photo": GraphSpec("Photo", 7_650, 238_162, 745, (Amazon("Photo"),)),
    "computers": GraphSpec("Computers", 13_752, 491_722, 767, (Amazon("Computers"),)),
    "ogbl-ddi": GraphSpec("ogbl-ddi", 4_267, 2_135_822, None, (OGBLinks("ogbl-ddi"),)),
    "arxiv": GraphSpec("arxiv", 169_343, 2_300_000, 128, communities=40),
    "proteins": GraphSpec("proteins", 132_534, 39_600_000, 8, communities=8),
    "products": GraphSpec("products", 2_449_029, 61_900_000, 100, communities=47),
    "reddit": GraphSpec("Reddit", 232_965, 114_600_000, 602, communities=40),
}


def find(name: str) -> GraphSpec:
    """Look a graph up by name, in any letter case."""
    if name.lower() not in GRAPHS:
        raise ValueError(f"unknown graph {name!r}; choose from {', '.join(GRAPHS)}")
    return GRAPHS[name.lower()]


def load(name: str, root: str | os.PathLike[str], download: bool = True) -> Data:
    """Load a real graph through PyG's or OGB's own loader. It never returns a stand-in.

    Args:
        name: cora, citeseer, pubmed, photo, computers or ogbl-ddi.
        root: The folder that holds the datasets, as given to those loaders, which write to it.
            Pubmed may also be there as `pubmed-edges.csv.gz`, and then has no features.
        download: Whether to fetch a graph that is not in `root`.

    Raises:
        FileNotFoundError: The graph is not in `root` and could not be downloaded.
    """
    spec, folder = find(name), Path(root).expanduser()
    offer = f"; stand_in({name!r}) generates a graph of its size" if spec.communities else ""
    if not spec.sources:
        raise ValueError(f"there is no loader for the real {spec.title} graph{offer}")
    if present := spec.source_in(folder):
        return present.read(folder)

    source = spec.sources[0]
    missing = f"{spec.title} is not in {folder} (there is no {source.path(folder)})"
    if not download or source.url is None:
        raise FileNotFoundError(missing + offer)
    if not _is_reachable(source.url):
        raise FileNotFoundError(f"{missing}, and {source.url} cannot be reached{offer}")
    try:
        return source.read(folder)
    except OSError as error:
        raise FileNotFoundError(f"{missing}, and fetching it failed: {error}{offer}") from error


def stand_in(name: str, seed: int = 0) -> Data:
    """Generate a `community_graph` with the size of arxiv, proteins, products or reddit.

    It has no features or labels. Call it a stand-in wherever you quote a figure from it.
    """
    spec = find(name)
    if spec.communities is None:
        names = ", ".join(key for key, other in GRAPHS.items() if other.communities)
        raise ValueError(f"{spec.title} has no stand-in; there are stand-ins for {names}")
    return community_graph(spec.nodes, spec.edges, spec.communities, seed)


def _is_reachable(url: str) -> bool:
    """Whether the server answers. The loaders set no timeout, so they could wait for minutes."""
    answered = threading.Event()

    def ask() -> None:
        try:
            request = urllib.request.Request(url, method="HEAD")
            urllib.request.urlopen(request, timeout=_NETWORK_TIMEOUT_SECONDS).close()
        except urllib.error.HTTPError:
            pass  # the address is a folder, which a server need not list
        except OSError:
            return
        answered.set()

    # A thread, because the timeout above does not cover looking up the host's name.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(_NETWORK_TIMEOUT_SECONDS)
    return answered.is_set()
