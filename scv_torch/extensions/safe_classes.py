"""Letting `torch.load` open OGB's files and others like them, with `weights_only` still on."""

import functools
from typing import Any

import numpy as np
import torch
import torch_geometric.typing as pyg
from torch_geometric.data import Data, HeteroData, TemporalData
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import (
    BaseStorage,
    EdgeStorage,
    GlobalStorage,
    NodeStorage,
)

from scv_torch._compat import STORE_CACHE, numpy_pickle_globals


def allow() -> None:
    """Arrays of Python objects stay refused."""
    graphs = [Data, HeteroData, TemporalData, DataEdgeAttr, DataTensorAttr]
    graphs += [pyg.SparseTensor, pyg.SparseStorage]  # Which ToSparseTensor now leaves in a dataset.
    stores = [BaseStorage, NodeStorage, EdgeStorage, GlobalStorage]
    types = {type(np.dtype(code)) for code in np.typecodes["All"] if code not in "OV"}
    arrays: list[Any] = [np.ndarray, np.dtype, *types, *numpy_pickle_globals()]
    torch.serialization.add_safe_globals([*graphs, *stores, *arrays])
    _save_stores_without_caches()


def _save_stores_without_caches() -> None:
    """A transform may leave one in a store, of a type that torch cannot be told to allow."""
    usual = BaseStorage.__getstate__

    @functools.wraps(usual)
    def state_of(store: Any) -> dict[str, Any]:
        return {name: each for name, each in usual(store).items() if name != STORE_CACHE}

    BaseStorage.__getstate__ = state_of
