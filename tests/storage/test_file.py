import os
from pathlib import Path

import pytest
import torch
import xxhash
from helpers import random_edges

from scv_torch import SCVTensor

FIXTURE = Path(__file__).parents[1] / "fixtures" / "tensor-v1.scv"


@pytest.mark.parametrize("dtype", [None, torch.float32, torch.float64, torch.bfloat16, torch.int64])
@pytest.mark.parametrize("edges", [0, 90])
def test_round_trip(tmp_path, dtype, edges):
    weight = None if dtype is None else (9 * torch.rand(edges, dtype=torch.float64)).to(dtype)
    adj = SCVTensor.from_edge_index(random_edges(9, edges, 5), weight, (5, 9), 3, "row")
    adj @ torch.ones(9)
    adj.save(tmp_path / "graph")
    loaded = SCVTensor.load(str(tmp_path / "graph"))
    assert repr(loaded) == repr(adj)
    torch.testing.assert_close(loaded.to_edge_index(), adj.to_edge_index(), rtol=0, atol=0)
    assert os.listdir(tmp_path) == ["graph"]


def test_version_1_still_opens():
    adj = SCVTensor.load(FIXTURE)
    assert (adj.height, adj.order) == (2, "z")
    assert adj.to_edge_index()[0].tolist() == [[3, 0, 3], [1, 2, 1]]
    assert adj.to_dense().tolist() == [[0, 0, 0, 0], [0, 0, 0, 2.5], [-1, 0, 0, 0]]


def test_every_truncation_and_altered_byte_is_refused(tmp_path):
    good, path = FIXTURE.read_bytes(), tmp_path / "graph"
    damaged = [good[:length] for length in range(len(good))] + [good + b"\0"]
    for bit in (1, 128):
        damaged += [good[:i] + bytes([good[i] ^ bit]) + good[i + 1 :] for i in range(len(good))]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cannot load .*graph: it"):
            SCVTensor.load(path)


@pytest.mark.parametrize(
    ("offset", "byte", "message"), [(48, 3, "target index 3"), (8, 2, "format version 2")]
)
def test_a_right_checksum_is_not_enough(tmp_path, offset, byte, message):
    content = bytearray(FIXTURE.read_bytes()[:-16])
    content[offset] = byte
    (tmp_path / "graph").write_bytes(content + xxhash.xxh3_128_digest(content))
    with pytest.raises(ValueError, match=message):
        SCVTensor.load(tmp_path / "graph")


def test_a_pickle_is_refused(tmp_path):
    torch.save(SCVTensor.load(FIXTURE), tmp_path / "graph")
    with pytest.raises(ValueError, match="not a saved SCVTensor"):
        SCVTensor.load(tmp_path / "graph")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("no space left")

    (tmp_path / "graph").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        SCVTensor.load(FIXTURE).save(tmp_path / "graph")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_saving_never_replaces_what_is_not_a_regular_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        SCVTensor.load(FIXTURE).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
