import struct
from pathlib import Path

import pytest

from scv_torch.distributed import file

STORED = file.path_of(Path(__file__).parents[1] / "fixtures" / "shards-v1", 0)


def test_every_changed_byte_and_every_other_length_is_refused(tmp_path):
    good, path = STORED.read_bytes(), tmp_path / "bad.scv"
    changed = [good[:at] + bytes([good[at] ^ 0x81]) + good[at + 1 :] for at in range(len(good))]
    for content in (*changed, *(good[:at] for at in range(len(good))), good + b"\0"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"(not a shard|version|damaged).*bad\.scv"):
            file.read(path)


def test_a_later_version_is_named(tmp_path):
    (tmp_path / "new.scv").write_bytes(file.MAGIC + struct.pack("<I", 2))
    with pytest.raises(ValueError, match="version 2, and this release reads 1"):
        file.read(tmp_path / "new.scv")


@pytest.mark.parametrize(
    ("change", "edge", "cause"),
    [
        ({}, (0, 5), "outside 5 nodes"),
        ({}, (-1, 0), "outside 5 nodes"),
        ({"nnz": 2**31 - 1, "num_edges": 2**40}, (0, 0), "bytes instead of"),
        ({"num_nodes": 2**31}, (0, 0), "impossible"),
        ({"weight_bytes": 2}, (0, 0), "impossible"),
        ({"parts": 0}, (0, 0), "impossible"),
    ],
)
def test_a_right_checksum_does_not_excuse_wrong_contents(change, edge, cause, tmp_path):
    header = file.Header(0, 1, 0, 5, 1, 1, bytes(16))._replace(**change)
    writer = file.Writer(tmp_path / "bad.scv", header)
    writer.append(struct.pack("<ii", *edge))
    writer.finish()
    with pytest.raises(ValueError, match=cause):
        file.read(tmp_path / "bad.scv")
