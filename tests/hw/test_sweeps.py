import csv

import numpy as np
import pytest
import torch
from helpers import random_edges
from torch_geometric.data import Data
from torch_geometric.nn import SimpleConv

from scv_torch import SCVTensor
from scv_torch.hw import DRAMConfig, HardwareConfig, OpStream, VPESimulator, record, sweep


def test_a_graph_alone_costs_what_a_layer_that_sums_does():
    edges, conv = torch.cat([random_edges(50, 300), torch.tensor([[49], [0]])], 1), SimpleConv()
    with record(conv.to_scv()) as recorded:
        conv(torch.randn(50, 40), edges)
    forms = (
        edges,
        edges.int(),
        Data(edge_index=edges, num_nodes=50),
        SCVTensor.from_edge_index(edges),
    )
    for graph in forms:
        found = VPESimulator().replay(OpStream.from_graph(graph, 40))
        assert found.total == VPESimulator().replay(recorded).total


@pytest.mark.parametrize(
    "arguments",
    [([[0], [1]],), (Data(),), (torch.ones(2, 3),), (-torch.ones(2, 3).long(),), (None, 0)],
)
def test_what_is_no_graph_is_refused(arguments):
    with pytest.raises((TypeError, ValueError, IndexError), match="edge_index|width|index"):
        OpStream.from_graph(*arguments)


@pytest.mark.parametrize("against", ["area", "energy"])
def test_the_front_is_what_no_design_beats(against, tmp_path):
    stream = OpStream.from_graph(random_edges(200, 1500))
    settings = {"vpes": np.array([1, 8]), "dram.preset": ("hbm", "ddr4"), "clock_ghz": [1, 2]}
    found = sweep(stream, settings, formats=["scv", "csr"], config=HardwareConfig(pes=32))
    config = HardwareConfig(pes=32, clock_ghz=2, dram=DRAMConfig.preset("ddr4"))
    assert found.designs[-1].report == VPESimulator(config).replay(stream, "csr")

    def place(design):
        report = design.report
        price = report.area_mm2 if against == "area" else report.total.energy_joules
        return np.array([report.total.cycles / report.config.clock_ghz, price])

    def is_beaten(own):
        return any((place(d) <= own).all() and (place(d) < own).any() for d in found.designs)

    unbeaten = [each for each in found.designs if not is_beaten(place(each))]
    assert found.front(against) == sorted(unbeaten, key=lambda each: tuple(place(each)))
    assert found.table(against).count("| yes") == len(unbeaten) < len(found.designs) == 16
    rows = list(csv.DictReader(found.to_csv(tmp_path / "a").splitlines()))
    assert [float(row["area_mm2"]) for row in rows] == [r.area_mm2 for _, r in found.designs]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda stream: sweep(stream, {"vpes": []}), "vpes has no values"),
        (lambda stream: sweep(stream, {"vpe": 2}), "did you mean 'vpes'"),
        (lambda stream: sweep(stream, ["vpes"]), "must map names"),
        (lambda stream: sweep(stream, {"height": range(1, 10**9)}), "at most 4,096"),
        (lambda stream: sweep(stream, {"dram": DRAMConfig(), "dram.cl": 9}), "together"),
        (lambda stream: sweep(stream, {}, formats="coo"), "one of scv-z"),
        (lambda stream: sweep(stream, {}).front("cost"), "area, energy"),
        (lambda stream: sweep(None, {}), "OpStream"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(OpStream.from_graph(random_edges(5, 9)))


def test_whole_drams_and_dataflows_of_one_name_can_be_told_apart():
    drams = [DRAMConfig.preset("hbm2"), DRAMConfig.preset("ddr4", channels=2)]
    found = sweep(OpStream.from_graph(random_edges(9, 20)), {"dram": drams}, formats=["csr"] * 2)
    rows = list(csv.DictReader(found.to_csv().splitlines()))
    assert [(row["dram"], row["format"]) for row in rows[1:3]] == [
        ("hbm2", "csr #2"),
        ("ddr4 channels=2", "csr #1"),
    ]


def test_a_preset_keeps_the_controller_and_drops_no_other_setting_in_silence():
    stream, mapping = OpStream.from_graph(random_edges(9, 20)), "row-bank-group-channel-column"

    def dram_of(base, **settings):
        found = sweep(stream, {"dram.preset": "ddr4"} | settings, config=HardwareConfig(dram=base))
        return found.designs[0].report.config.dram

    mapped = DRAMConfig.preset("hbm2", mapping=mapping)
    assert dram_of(mapped) == DRAMConfig.preset("ddr4", mapping=mapping)
    assert dram_of(DRAMConfig(channels=16), **{"dram.channels": 2}).channels == 2
    with pytest.raises(ValueError, match="would replace the machine's dram.channels = 16"):
        dram_of(DRAMConfig(channels=16))


def test_numpys_integers_count_as_whole_numbers():
    stream = OpStream.from_graph(random_edges(9, 20), width=np.int64(7))
    assert VPESimulator(sample=np.int64(100)).replay(stream).total.macs == 140
