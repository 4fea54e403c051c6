"""Writes a model of one layer, mostly with a message of its own."""

from fuzzer.script import Draft

_CLASSES = """

class Layer(gnn.MessagePassing):
    def forward(self, x, edge_index, attr, w):
        return self.propagate(edge_index, x=x, attr=attr, w=w)

    def message(self, x_i, x_j, attr, w, index, size_i):
        #: message
        return {message}
{aggregate}

class Model(nn.Module):
    def forward(self, x, edge_index, attr, w):
        h = {call}
        #: after
        return {after}
"""
_OWN_AGGREGATES = [
    "scatter(inputs, index, {dim}, dim_size, '<sum|mean|max|min>')",
    "scv_torch.scatter(inputs, index, {dim}, None, dim_size, '<sum|mean|max|min>')",
    "scv_torch.scatter_<max|min>(inputs, index, dim={dim}, dim_size=dim_size)[0]",
    "scv_torch.scatter_logsumexp(inputs, index, dim={dim}, dim_size=dim_size)",
]
_AGGREGATIONS = (
    "<'sum'|'sum'|'mean'|'mean'|'max'|'min'|'var'|['sum', 'max', 'mean']"
    "|gnn.aggr.SoftmaxAggregation(t=0.5, learn=True)>"
)
# PyG's layers, and what they are called with besides the graph.
STOCK = [
    ("GCNConv({width}, {outputs})", "x, edge_index<|, w[:, 0].abs() + 0.1>"),
    ("SAGEConv({width}, {outputs}, '<mean|sum|max>'<|, root_weight=False>)", "x, edge_index"),
    ("SAGEConv({width}, {outputs})", "(x, x[:, :].tanh()), edge_index"),
    ("GINConv(nn.Linear({width}, {outputs})<|, train_eps=True>)", "<x|(x, x.sin())>, edge_index"),
    ("GATConv({width}, {outputs}, <1|3|8>, dropout=<0.0|0.5>)", "x, edge_index"),
    (
        "GATv2Conv({width}, {outputs}, 2, edge_dim={width}, dropout=<0.0|0.5>)",
        "x, edge_index, attr",
    ),
    (
        "GATv2Conv({width}, {outputs}, <1|3>, <True|False>, dropout=<0.0|0.5>"
        "<|, share_weights=True|, add_self_loops=False|, residual=True>)",
        "<x|(x, x.tanh())>, edge_index",
    ),
    ("TransformerConv({width}, {outputs}, <1|2>, edge_dim={width})", "x, edge_index, attr"),
    ("GINEConv(nn.Linear({width}, {outputs}))", "x, edge_index, attr"),
    ("EdgeConv(nn.Linear(2 * {width}, {outputs}), 'mean')", "x, edge_index"),
    (
        "NNConv({width}, {outputs}, nn.Linear({width}, {width} * {outputs}), '<sum|mean>')",
        "x, edge_index, attr",
    ),
    ("RGCNConv({width}, {outputs}, <3|9>)", "x, edge_index, edge_index[0] % 3"),
]
_CALLS = ["self.layer({})"] * 6 + ["checkpoint(self.layer, {}, use_reentrant=<True|False>)"]


def write(seed):
    is_stock = seed % 17 < 2
    draft = Draft(seed, 0 if is_stock else 0.08)
    rng, aggregate = draft.rng, ""
    if is_stock:
        layer, arguments = rng.choice(STOCK)
        layer = f"gnn.{layer}"
    else:
        flow = "<'source_to_target'|'target_to_source'>"
        layer = f"with_weights(Layer({_AGGREGATIONS}, flow={flow}, node_dim={{dim}}), {{width}})"
        arguments = "x, edge_index, attr, w"
        draft.add_message()
        if rng.random() < 0.15:
            header = "\n    def aggregate(self, inputs, index, dim_size):\n        return "
            aggregate = header + draft.filled(rng.choice(_OWN_AGGREGATES)) + "\n"
    call = draft.filled(rng.choice(_CALLS).format(arguments))
    draft.parts |= {"layer": draft.filled(layer), "call": call, "aggregate": aggregate}
    return draft.finished(_CLASSES)
