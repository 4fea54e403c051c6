"""SCV_TORCH_DISABLE."""

import pytest
import torch
import torch.nn.functional as F
from helpers import Code, assert_same, random_edges, twins, ways_of
from torch_geometric.nn import EdgeConv, GCNConv, GraphConv
from torch_geometric.utils import scatter, to_torch_csr_tensor

import scv_torch
from scv_torch import _pool, _switches
from scv_torch.nn.record import Way


def graph(nodes=2003, edges=30011):
    return torch.randn(nodes, 37, requires_grad=True), random_edges(nodes, edges)


def sparse():
    x, edge_index = graph()
    return x, to_torch_csr_tensor(edge_index, size=len(x))


def messages():
    return torch.randn(30011, 37, requires_grad=True), torch.randint(2003, (30011,))


def maximum():
    return Code(lambda x, index: scatter(x, index, 0, 2003, "max"))


# Each switch with a model, its inputs and the way that goes.
CASES = [
    ("paths", lambda: GCNConv(37, 37), graph, Way.PATH),
    ("lazy", lambda: GraphConv(37, 37), graph, Way.PRODUCT),
    ("lazy", lambda: Code(lambda z, e: (z[e[0]] * z[e[1]]).sum(1)), graph, Way.PROGRAM),
    ("direct", lambda: GraphConv(37, 37), lambda: graph(90, 300), Way.DIRECT_SUM),
    ("segment", maximum, messages, Way.SEGMENT),
    ("segment", lambda: EdgeConv(torch.nn.Softmax(0), "add"), graph, Way.SEGMENT),
    ("sparse", lambda: Code(lambda x, adj: adj @ x), sparse, Way.SPARSE),
    ("gathers", lambda: Code(lambda x, index: x[index]), messages, Way.GATHER),
    ("gathers", lambda: Code(lambda z, e: (z[e[0]] * z[e[1]]).sum(1)), graph, Way.PROGRAM),
    ("scatters", maximum, messages, Way.SEGMENT),
    ("dense", lambda: Code(lambda x, _: F.dropout(x)), messages, Way.DENSE),
]


@pytest.fixture
def disable(monkeypatch):
    monkeypatch.setattr(_switches, "off", ())
    return lambda names: monkeypatch.setenv("SCV_TORCH_DISABLE", names)


def ran(make, inputs):
    plain, converted = twins(make())
    assert_same(plain, converted, *inputs)
    converted(*inputs)
    return converted


@pytest.mark.parametrize("case", CASES, ids=[case[0] for case in CASES])
def test_a_switch_removes_its_route(case, disable):
    name, make, inputs, way = case
    assert way in ways_of(ran(make, inputs()))
    disable(name)
    model = ran(make, inputs())
    assert way not in ways_of(model)
    assert f"because SCV_TORCH_DISABLE names {name}." in scv_torch.summary(model)
    disable("all")
    theirs = {Way.SMALL, Way.PYG, Way.TORCH_SCATTER, Way.ASIDE}
    assert ways_of(ran(make, inputs())) <= theirs


def test_the_pool_has_a_switch(disable, monkeypatch):
    taken, take = [], _pool.Pool.take
    monkeypatch.setattr(_pool.Pool, "take", lambda *args: taken.append(take(*args)) or taken[-1])
    inputs = graph(60013, 120011)

    def run():
        model = GCNConv(37, 256).to_scv()
        for _ in range(3):
            model(*inputs)

    run()
    assert any(each is not None for each in taken)
    taken.clear()
    disable("pool")
    run()
    assert all(each is None for each in taken)


def test_our_scatter_follows_the_switch(disable):
    def ours():
        with torch.profiler.profile() as profile:
            scv_torch.scatter(*messages(), dim=0)
        return [each.name for each in profile.events() if each.name.startswith("scv_torch::")]

    assert ours()
    disable("segment")
    _switches.read()
    assert not ours()


def test_every_switch_is_tested():
    of_install = {"outside", "steps", "recycling"}  # Their tests are in tests/extensions.
    assert {case[0] for case in CASES} | {"pool"} | of_install == set(_switches.FEATURES)


def test_names_are_listed_as_people_write_them(disable):
    disable(" Lazy, dense  pool,")
    GCNConv(3, 3).to_scv()
    assert _switches.off == ("lazy", "dense", "pool")


def test_an_unknown_name_is_an_error_that_lists_them(disable):
    disable("lazy,kernels")
    model = GCNConv(3, 3)
    with pytest.raises(ValueError, match="'kernels'.*" + ", ".join(_switches.FEATURES)):
        model.to_scv()
    assert type(model) is GCNConv
