"""OGB's files open with `weights_only` on."""

import os
import pickle
import sys

import numpy as np
import pytest
import torch
from torch_geometric.transforms import ToSparseTensor

sys.modules.setdefault("outdated", None)  # Or importing ogb looks up its latest version.


@pytest.mark.parametrize("name", ["ogbn-proteins", "ogbl-collab", "ogbg-molhiv"])
def test_a_dataset_and_its_split_load(name, tmp_path):
    from ogb import graphproppred, linkproppred, nodeproppred
    from ogb_layout import write

    write(tmp_path, name)
    if name[3] == "l":
        dataset = linkproppred.PygLinkPropPredDataset(name, tmp_path, None, ToSparseTensor())
        assert dataset.get_edge_split()["valid"]["edge_neg"].shape == (200, 2)
        assert dataset[0].adj_t.nnz() == 4000
    elif name[3] == "n":
        graph = nodeproppred.PygNodePropPredDataset(name, tmp_path, ToSparseTensor("edge_attr"))[0]
        assert graph.adj_t.mean(dim=1).shape == (300, 8)
    else:
        assert graphproppred.PygGraphPropPredDataset(name, tmp_path)[5].num_nodes == 12


def test_the_arrays_of_an_older_numpy_load(tmp_path):
    path = tmp_path / "old.pt"
    torch.save(
        [np.arange(3), np.float32(2), np.array(["ab"])], path, _use_new_zipfile_serialization=False
    )
    path.write_bytes(path.read_bytes().replace(b"numpy._core", b"numpy.core"))
    assert repr(torch.load(path)) == repr([np.arange(3), np.float32(2), np.array(["ab"])])


@pytest.mark.parametrize("value", [os.getcwd, np.array([{}]), torch.nn.Identity()])
def test_anything_else_is_still_refused(value, tmp_path):
    torch.save(value, tmp_path / "other.pt")
    with pytest.raises(pickle.UnpicklingError, match="Weights only"):
        torch.load(tmp_path / "other.pt")
