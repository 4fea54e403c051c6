"""Graphs of the Open Graph Benchmark (Hu et al. 2020), through the ogb package's own loaders."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.serialization import get_safe_globals, safe_globals
from torch_geometric.data import Data
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import GlobalStorage
from torch_geometric.utils import index_to_mask, scatter

# The files in raw/ whose absence makes ogb download a dataset.
RAW_FILES = {
    "ogbl-ddi": ("edge.csv.gz",),
    "ogbn-arxiv": ("edge.csv.gz", "node-feat.csv.gz"),
    "ogbn-products": ("edge.csv.gz", "node-feat.csv.gz"),
    "ogbn-proteins": ("edge.csv.gz", "edge-feat.csv.gz"),
    "ogbn-mag": ("num-node-dict.csv.gz", "triplet-type-list.csv.gz"),
    "ogbn-papers100M": ("data.npz",),
}
_MASKS = {"train": "train_mask", "valid": "val_mask", "test": "test_mask"}
_NUMPY_SCALAR = np.int64(0).__reduce__()[0]
# What ogb pickles. A count from a binary dataset is a NumPy integer of the type that its file has,
# and the pickle names the module of whichever NumPy wrote it.
_PICKLED_CLASSES: set[Any] = {
    *(Data, DataEdgeAttr, DataTensorAttr, GlobalStorage, np.dtype),
    *(type(np.dtype(code)) for code in np.typecodes["AllInteger"]),
    *((_NUMPY_SCALAR, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")),
}
# Two loads at once would each put back what the other had replaced.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class _Dataset:
    name: str

    def files(self, root: Path) -> list[Path]:
        return [self._folder(root) / "raw" / file for file in RAW_FILES[self.name]]

    def _folder(self, root: Path) -> Path:
        plain = self.name.replace("-", "_")
        return root / f"{plain}_pyg" if (root / f"{plain}_pyg").exists() else root / plain

    @contextlib.contextmanager
    def _loading(self, root: Path) -> Iterator[None]:
        """Let ogb's loaders run on current torch, with no questions and nothing deleted."""
        folder = self._folder(root)
        complete = all(map(Path.exists, self.files(root)))
        if not complete and any(map(Path.is_file, folder.rglob("*"))):
            raise FileExistsError(f"a download would erase the incomplete {folder}; move it away")
        import_ogb_offline()
        try:
            with (
                _ONE_AT_A_TIME,
                # On leaving, torch removes all that it is given, whoever had allowed it before.
                safe_globals(list(_PICKLED_CLASSES - set(get_safe_globals()))),
                contextlib.redirect_stdout(sys.stderr),
                mock.patch("builtins.input", _answer),
            ):
                yield
        except (RuntimeError, EOFError) as error:  # how it reports a missing or cut-off file
            raise OSError(f"ogb could not read {folder}: {error}") from error


class OGBLinks(_Dataset):
    """A link prediction graph, without its split."""

    url = "http://snap.stanford.edu/ogb/data/linkproppred/"

    def read(self, root: Path) -> Data:
        with self._loading(root):
            from ogb.linkproppred import PygLinkPropPredDataset

            return PygLinkPropPredDataset(self.name, str(root))[0]


class OGBNodes(_Dataset):
    """A node prediction graph, with one type of node, features, and its split as masks."""

    url = "http://snap.stanford.edu/ogb/data/nodeproppred/"

    def read(self, root: Path) -> Data:
        with self._loading(root):
            from ogb.nodeproppred import PygNodePropPredDataset

            dataset = PygNodePropPredDataset(self.name, str(root))
            split = dataset.get_idx_split() if (self._folder(root) / "split").exists() else {}
        data = dataset[0]
        if dataset.is_hetero:
            (labelled,) = data.y_dict
            split = {part: by_type[labelled] for part, by_type in split.items()}
            data = _merge_node_types(data, labelled)
        data.num_nodes = int(data.num_nodes)
        if data.x is None:  # proteins describes only its edges
            data.x = scatter(data.edge_attr, data.edge_index[1], 0, data.num_nodes, "mean")
        for part, nodes in split.items():
            data[_MASKS[part]] = index_to_mask(nodes, data.num_nodes)
        return data


def import_ogb_offline() -> None:
    """Import ogb without its check for a newer release, which can hang without a network."""
    with (
        _ONE_AT_A_TIME,
        _temporarily(sys.modules, "outdated", None),
        _temporarily(os.environ, "OUTDATED_IGNORE", "1"),  # ogb would leave this set
    ):
        try:
            import ogb  # noqa: F401
        except ImportError as error:
            raise ImportError("OGB's graphs need the ogb package: pip install ogb") from error


@contextlib.contextmanager
def _temporarily(mapping: MutableMapping[str, Any], key: str, value: object) -> Iterator[None]:
    """Set one entry. `mock.patch.dict` would also undo the imports made meanwhile."""
    before = {key: mapping[key]} if key in mapping else {}
    mapping[key] = value
    try:
        yield
    finally:
        del mapping[key]
        mapping.update(before)


def _answer(question: str = "") -> str:
    """Yes to a large download, which was asked for; no to erasing an older release."""
    return "y" if question.startswith("This will download") else "n"


def _merge_node_types(data: Data, labelled: str) -> Data:
    """Number all nodes in one range. The labelled type goes first, so its ids stay as they are."""
    types = sorted(data.num_nodes_dict, key=lambda name: (name != labelled, name))
    counts = torch.tensor([data.num_nodes_dict[name] for name in types])
    first = dict(zip(types, (counts.cumsum(0) - counts).tolist(), strict=True))
    nodes = int(counts.sum())

    def spread(by_type: dict[str, Tensor], fill: int) -> Tensor:
        merged = by_type[labelled].new_full((nodes, by_type[labelled].size(1)), fill)
        for name, rows in by_type.items():
            merged[first[name] : first[name] + len(rows)] = rows
        return merged

    edges = [
        edge_index + torch.tensor([[first[source]], [first[target]]])
        for (source, _, target), edge_index in data.edge_index_dict.items()
    ]
    return Data(
        x=spread(data.x_dict, 0),
        y=spread(data.y_dict, -1),
        edge_index=torch.cat(edges, dim=1),
        node_type=torch.repeat_interleave(counts),
        num_nodes=nodes,
    )
