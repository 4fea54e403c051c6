import tempfile
from pathlib import Path
from unittest import mock

import pytest
import torch
from helpers import random_edges
from hypothesis import given, settings
from hypothesis import strategies as st

from scv_torch import SCVTensor
from scv_torch.distributed import file, write_shards, writer
from scv_torch.storage.partition import split_edges

EDGES = torch.tensor([[0, 1, 2], [1, 2, 0]])


@settings(max_examples=60)
@given(
    st.sampled_from([1, 5, 60, 2**31 - 1]),
    st.integers(1, 200),
    st.integers(1, 7),
    st.sampled_from([1, 3, 8, 512]),
    st.integers(1, 90),
    st.sampled_from([None, torch.float32, torch.float64]),
)
def test_shards_are_the_partition_however_the_edges_arrive(
    nodes, count, parts, height, step, dtype
):
    torch.manual_seed(count)
    edges, weight = random_edges(nodes, count), dtype and torch.randn(count, dtype=dtype)
    chunks = zip(
        edges.split(step, 1), weight.split(step) if dtype else [None] * count, strict=False
    )
    adj = SCVTensor.from_edge_index(edges, None, (nodes, nodes), height)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(writer, "_CHUNK_EDGES", 32):
        sizes = write_shards(chunks, folder, parts, nodes, height)
        assert len(list(Path(folder).iterdir())) == parts
        for rank, part in enumerate(split_edges(adj._pattern, parts)):
            header, found = file.read(file.path_of(Path(folder), rank))
            assert (header.nnz, header.num_edges, sizes[rank]) == (len(part), count, len(part))
            assert found.edge_index.tolist() == edges[:, part].tolist()
            assert torch.equal(found.weight, weight[part]) if dtype else found.weight is None


def test_two_chunks_are_not_taken_for_edges_and_weights(tmp_path):
    assert write_shards(EDGES.repeat(1, 2)[:, :3].split(2, dim=1), tmp_path, 1, 3) == [3]
    assert file.read(file.path_of(tmp_path, 0))[1].weight is None


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"num_nodes": 2}, IndexError, "node 2, but num_nodes is 2"),
        ({"edges": [EDGES, -EDGES]}, IndexError, "node -2"),
        ({"edges": EDGES.t()}, ValueError, r"\[2, num_edges\]"),
        ({"edges": EDGES.float()}, TypeError, "integers"),
        ({"edges": [EDGES.numpy()]}, TypeError, "torch.Tensor"),
        ({"edges": "edges.csv"}, TypeError, "not a path"),
        ({"edges": (EDGES, torch.ones(2))}, ValueError, "one weight per edge"),
        ({"edges": [(EDGES, torch.ones(3)), EDGES]}, ValueError, "every chunk has weights"),
        ({"parts": 0}, ValueError, "parts must be"),
        ({"num_nodes": 2**31}, ValueError, "num_nodes must be"),
        ({"height": 1.5}, TypeError, "height must be"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_file(change, error, cause, tmp_path):
    with pytest.raises(error, match=cause):
        write_shards(**{"edges": EDGES, "folder": tmp_path, "parts": 2, "num_nodes": 3} | change)
    assert not list(tmp_path.iterdir())


def test_shards_are_never_overwritten(tmp_path):
    write_shards(EDGES, tmp_path, 2, 3)
    with pytest.raises(FileExistsError, match="holds shards already"):
        write_shards(EDGES, tmp_path, 3, 3)
