"""The places that a real graph can come from. Each knows its files and how to read them."""

import contextlib
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch_geometric import datasets
from torch_geometric.data import Data
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import GlobalStorage


class Source(Protocol):
    @property
    def url(self) -> str | None:
        """Where `read` downloads missing files from, or None if it cannot."""

    def path(self, root: Path) -> Path:
        """A file that exists once the graph is in `root`."""

    def read(self, root: Path) -> Data: ...


@dataclass(frozen=True)
class Planetoid:
    """Citation graphs (Sen et al. 2008; Namata et al. 2012) as split by Yang et al. 2016."""

    name: str
    url = datasets.Planetoid.url

    def path(self, root: Path) -> Path:
        return root / self._folder(root) / "raw" / f"ind.{self.name.lower()}.test.index"

    def read(self, root: Path) -> Data:
        return datasets.Planetoid(str(root), self._folder(root))[0]

    def _folder(self, root: Path) -> str:
        # PyG names the folder as its caller spelt the dataset: PubMed, Pubmed or pubmed.
        found = (raw.parent.name for raw in sorted(root.glob("*/raw")))
        return next((name for name in found if name.lower() == self.name.lower()), self.name)


@dataclass(frozen=True)
class Amazon:
    """Co-purchase graphs (McAuley et al. 2015; Shchur et al. 2018)."""

    name: str
    url = datasets.Amazon.url

    def path(self, root: Path) -> Path:
        return root / self.name / "raw" / f"amazon_electronics_{self.name.lower()}.npz"

    def read(self, root: Path) -> Data:
        return datasets.Amazon(str(root), self.name)[0]


@dataclass(frozen=True)
class OGBLinks:
    """A link prediction graph of the Open Graph Benchmark (Hu et al. 2020)."""

    name: str
    url = "http://snap.stanford.edu/ogb/data/linkproppred/"

    def path(self, root: Path) -> Path:
        return root / self.name.replace("-", "_") / "raw" / "edge.csv.gz"

    def read(self, root: Path) -> Data:
        _import_ogb_offline()
        from ogb.linkproppred import PygLinkPropPredDataset

        # ogb predates torch.load's allow-list, and reports its progress on standard output.
        with (
            torch.serialization.safe_globals([Data, DataEdgeAttr, DataTensorAttr, GlobalStorage]),
            contextlib.redirect_stdout(sys.stderr),
        ):
            return PygLinkPropPredDataset(self.name, str(root))[0]


@dataclass(frozen=True)
class EdgeFile:
    """A known graph without its features, as `source,target` lines."""

    file: str
    nodes: int
    url = None

    def path(self, root: Path) -> Path:
        return root / self.file

    def read(self, root: Path) -> Data:
        path = self.path(root)
        try:
            with warnings.catch_warnings(action="ignore"):  # an empty file is refused below
                pairs = np.loadtxt(
                    path, np.int64, comments=None, delimiter=",", ndmin=2, encoding="utf-8-sig"
                )
        except (ValueError, OSError, EOFError) as error:
            raise ValueError(f"{path} must hold 'source,target' lines in UTF-8: {error}") from error
        if pairs.shape[1] != 2 or pairs.min() < 0 or pairs.max() >= self.nodes:
            raise ValueError(f"{path} must hold two node ids from 0 to {self.nodes - 1} on a line")
        return Data(edge_index=torch.from_numpy(pairs.T.copy()), num_nodes=self.nodes)


def _import_ogb_offline() -> None:
    """Import ogb without its check for a newer release, which can hang without a network."""
    hide = "outdated" not in sys.modules
    if hide:
        sys.modules["outdated"] = None  # type: ignore[assignment]
    try:
        import ogb  # noqa: F401
    except ImportError as error:
        raise ImportError("OGB's graphs need the ogb package: pip install ogb") from error
    finally:
        if hide:
            del sys.modules["outdated"]
