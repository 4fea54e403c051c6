"""Streams of one aggregation and random machines, for the simulator's tests."""

from hypothesis import strategies as st

from scv_torch.hw import DRAMConfig, HardwareConfig, OpStream, VPESimulator
from scv_torch.hw.ops import Aggregation, Graph

drams = st.builds(
    DRAMConfig.preset,
    st.sampled_from(["hbm", "hbm2", "ddr4"]),
    mapping=st.permutations(["row", "bank", "group", "column", "channel"]).map("-".join),
    queue_depth=st.sampled_from([8, 32]),
    cl=st.sampled_from([7, 70]),
)
# Small enough that tiny graphs overflow every pad, queue and cache.
machines = st.builds(
    HardwareConfig,
    processors=st.sampled_from([1, 1, 2, 5]),
    vpes=st.integers(1, 9),
    pes=st.sampled_from([1, 4, 16]),
    queue_depth=st.integers(1, 5),
    arbiter_width=st.none() | st.integers(1, 4),
    write_latency=st.sampled_from([1, 2, 3, 3, 7, 16]),
    height=st.sampled_from([1, 3, 8]),
    tile_width=st.sampled_from([1, 1, 3]),
    z_tile_width=st.none() | st.integers(1, 9),
    block_size=st.integers(1, 5),
    multipass_rescans=st.booleans(),
    feature_pad_bytes=st.sampled_from([64, 512]),
    partial_sum_pad_bytes=st.sampled_from([128, 512]),
    banks=st.sampled_from([None, 1, 2]),
    bank_ports=st.sampled_from([2, 4]),
    prefetch_rows=st.integers(0, 4),
    prefetch_partial_sums=st.none() | st.booleans(),
    queue_whole_runs=st.booleans(),
    z_tiles_of_stored_vectors=st.booleans(),
    z_slice_width=st.none() | st.integers(1, 9),
    merge_all_shared_rows=st.booleans(),
    cache_bytes=st.sampled_from([128, 2048]),
    cache_ways=st.sampled_from([1, 3]),
    cache_latency=st.sampled_from([1, 10]),
    cache_bytes_per_cycle=st.sampled_from([24, 512]),
    adjacency_pad_bytes=st.sampled_from([64, 1 << 16]),
    requests_in_flight=st.sampled_from([1, 3, 256]),
    prefetch_features=st.none() | st.booleans(),
    lane_ranges=st.booleans(),
    clock_ghz=st.sampled_from([0.3, 1, 2.5]),
    dram=drams,
)


def stream_of(edge_index, nodes, width=128, heads=1, **more):
    col, row = edge_index.numpy()
    graph = Graph.from_edges(row, col, nodes, nodes)
    return OpStream([Aggregation("layer", graph, width, heads, **more)])


def costs_of(stream, format="scv-z", **config):
    return VPESimulator(HardwareConfig(**config)).replay(stream, format).aggregation
