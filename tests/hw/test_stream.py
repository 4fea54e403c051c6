import json
import struct
from pathlib import Path

import pytest
import torch
import xxhash
from helpers import random_edges
from torch_geometric.nn import GAT

from scv_torch import SCVTensor
from scv_torch.hw import OpStream, VPESimulator, record

pytestmark = pytest.mark.any_size

FIXTURE = Path(__file__).parents[1] / "fixtures" / "stream-v1.scvops"


def test_a_saved_stream_replays_without_the_model(tmp_path):
    model = GAT(9, 8, 2, heads=2, norm="layer_norm").double().to_scv()
    adj = SCVTensor.from_edge_index(random_edges(30, 100), size=(30, 30), height=4)
    with record(model, backward=True) as stream:
        model(torch.randn(30, 9).relu().double(), adj).sum().backward()
    stream.save(tmp_path / "a")
    loaded = OpStream.load(tmp_path / "a")
    assert VPESimulator().replay(loaded) == VPESimulator().replay(stream)
    assert len({op.graph for op in loaded.ops if hasattr(op, "graph")}) == 2  # And its transpose.
    assert {op.stored for op in loaded.ops if hasattr(op, "graph")} == {(4, "z")}


def test_version_2_still_opens():
    stream = OpStream.load(FIXTURE.with_name("stream-v2.scvops"))
    assert list(map(str, stream.ops)) == [
        "pass over 3 edges (2 from source, 2 operations, 2 to destination), float64",
        "3 x 2 (100.0% non-zero) to 1, float64",
        "3 x 1 (100.0% non-zero) to 2, float64, backward",
        "2 x 3 (100.0% non-zero) to 1, float64, backward",
        "pass over 3 edges (2 from source, 2 from destination, 2 operations, 2 to source), "
        "float64, backward",
    ]
    assert stream.ops[0].stored == (2, "row")


def test_version_1_still_opens():
    stream = OpStream.load(FIXTURE)
    assert list(map(str, stream.ops)) == [
        "4 x 4 (25.0% non-zero) to 6",
        "4 x 6 (100.0% non-zero) to 4",
        "attention of 7 non-zeros x 6, 2 heads",
    ]
    graph = stream.ops[-1].graph
    assert (graph.row.tolist(), graph.col.tolist()) == (
        [0, 1, 1, 2, 2, 3, 3],
        [0, 0, 1, 1, 2, 1, 3],
    )
    assert stream.unmodelled["GATConv", "edge scores and softmax"] == 1
    assert VPESimulator().replay(stream).aggregation.macs == 42


def test_any_damage_is_noticed(tmp_path):
    good = FIXTURE.read_bytes()
    for place in range(0, len(good), 3):
        flipped = good[:place] + bytes([good[place] ^ 4]) + good[place + 1 :]
        for damaged in (good[:place], flipped):
            (tmp_path / "a").write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged|not a saved|version"):
                OpStream.load(tmp_path / "a")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"graphs": [[1, 2, 1]]}, "row lies outside"),
        ({"graphs": [[2, 2, 10**12]]}, "length"),
        ({"graphs": [[2, 2, -1]]}, "length"),
        ({"graphs": [[2**40, 2, 1]]}, "number of rows"),
        ({"graphs": [[2, 2, 0]]}, "belong to no op"),
        ({"ops": [["aggregation", "", -1, 4, 1, "sum"]]}, "graph's number"),
        ({"ops": [["aggregation", "", 0, 4.5, 1, "sum"]]}, "width"),
        ({"ops": [["aggregation", "", 0, 4, 1, "mul"]]}, "reduction"),
        ({"ops": [["combination", "", 2**28, 2**24, 1]]}, "length"),
        ({"ops": [["aggregation", "", 0, 4, 2**24, "sum"]]}, "heads"),
        ({"unmodelled": [["\ud800", "cat", 1]]}, "surrogates"),
        ({"unmodelled": [[None, "cat", 1]]}, "must be text"),
        ({"ops": [["other", ""]]}, "kind of op"),
        ({"ops": None}, "not a valid"),
    ],
)
def test_a_file_with_a_good_checksum_is_still_checked(tmp_path, changes, message):
    header = json.dumps({"graphs": [[2, 2, 1]], "ops": [], "unmodelled": []} | changes).encode()
    body = b"SCVOPS\r\n" + struct.pack("<II", 1, len(header)) + header + struct.pack("<ii", 1, 1)
    (tmp_path / "a").write_bytes(body + xxhash.xxh3_64_digest(body))
    with pytest.raises(ValueError, match=message):
        OpStream.load(tmp_path / "a")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    stream = OpStream.load(FIXTURE)
    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(xxhash, "xxh3_64", lambda: None)
    with pytest.raises(AttributeError):
        stream.save(tmp_path / "a")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
