"""Full-graph training and inference across processes, on torch.distributed.

`write_shards` cuts a graph once. Each rank then calls `load_shard`, and passes the features of its
own nodes and its `Shard` to a converted model in place of `x` and `edge_index`.
"""

from scv_torch.distributed.shard import Shard, load_shard
from scv_torch.distributed.writer import write_shards

__all__ = ["Shard", "load_shard", "write_shards"]
