"""Writes a whole model in plain torch: gathers, a message, a scatter or a decoder, and sparse
products, in any method and beside a layer."""

from fuzzer.script import Draft

_CLASSES = """

class Model(nn.Module):
    def {method}(self, x, edge_index, attr, w):
        source, index = {ends}
        size_i, h = x.size({dim}), x
        #: before
        x_j = {source}
        x_i = {target}
        #: between
        #: message
        m = {message}
        zeros = torch.zeros({batch}size_i, m.size(-1), dtype=m.dtype)
        places = index.view({along})
        h = {reduced}
        #: again
        #: after
        return {after}

    def adjacency(self, edge_index, values, nodes):
        return torch.sparse_coo_tensor(edge_index.flip(0), values, (nodes, nodes))
"""
_ENDS = (
    "<edge_index|edge_index|edge_index[0], edge_index[1]|edge_index.flip(0)|edge_index.int()"
    "|edge_index.t().contiguous().unbind(1)|edge_index[0].clone(), edge_index[1].clone()>"
)
_GATHERS = [
    "h<[{0}]|[{0}]|[{0}, :]|[{0}, ...]|[{0} - size_i]|.index_select(0, {0})|[{0}.tolist()]>",
    "<torch.index_select(h, dim=-2, index={0})|F.embedding({0}, h)|h[{0}]|h[{0}]>",
]
_BATCHED_GATHER = "h<[:, {0}]|[:, {0}, :]|[..., {0}, :]|.index_select(1, {0})>"
_BEFORE = [
    "h = <self.lin(h)|h @ self.lin.weight|h.tanh()|h.mT.contiguous().mT|h * 1>",
    "h = h + self.layer(h, edge_index)",
]
_ADJACENCY = "self.adjacency(edge_index, w[:, 0]<|.detach()|.detach()>, size_i)"
_PRODUCTS = [
    f"h = <torch.sparse.mm|torch.sparse.mm|torch.spmm|torch.mm|torch.matmul>({_ADJACENCY}"
    "<|.coalesce()|.to_sparse_csr()>, h)",
    "adj = self.adjacency(edge_index, w[:, 0].detach(), size_i)"
    "<|.coalesce()|.to_sparse_csr()|.to_sparse_csc()|.t()>\n"
    "h = <adj @ h|adj.mm(h)|adj.matmul(h)>\n"
    "<pass|adj = adj * 2|adj = adj.clone().mul_(-0.5)>\n"
    "h = h + adj @ h",
    "h = torch.addmm(<self.vector[:h.size(1)]|h>, h, self.weight[:h.size(1), :h.size(1)])"
    " if h.size(1) < 81 else h",
]
# What may happen to the gathered tensors and their sources before they are used.
_BETWEEN = [
    "h = h.clone()\nx_j = h.index_select({dim}, source)\n<h.mul_(2)|h += 1|h.detach().zero_()>",
    "source = source.clone()\nx_j = h.index_select({dim}, source)\nsource.<zero_()|fill_(1)>",
    "h = h + self.layer(h, edge_index)",
    "attr = attr + self.inner(x_j)",
    "self.last = x_j\nkeep(self.last)",
    "x_j = x_j + torch.vmap(torch.sin)(x_i)",
    "x_j = <copy.copy|torch.autograd.Variable|torch.as_tensor>(x_j)",
    "x_j = x_j + pickle.loads(pickle.dumps(x_i.detach()))",
    "x_j = checkpoint(lambda h: h.index_select({dim}, source).tanh(), h, "
    "use_reentrant=<True|False>)",
    "x_j = Gather.apply(h, {dim}, source)",
    "with torch.<no_grad|enable_grad|inference_mode>():\n    other = h.index_select({dim}, index)\n"
    "x_j = x_j + other",
    "x_i = x_i * self.vector.view(-1, 1).expand(-1, {width})[index]",
]
_PLACES = "places.<expand_as(m)|expand_as(m)|expand_as(m).contiguous()>"
_REDUCED = [
    "zeros.<index_add_|index_add>({dim}, index, m)",
    "torch.index_add(zeros + self.vector[0], dim={dim}, index=index, source=m<|, alpha=2>)",
    f"zeros.<scatter_add_|scatter_add>({{dim}}, {_PLACES}.long(), m)",
    f"<zeros|zeros|(zeros + 1)>.<scatter_reduce_|scatter_reduce>({{dim}}, {_PLACES}.long(), m, "
    "'<sum|mean|amax|amin>', include_self=<False|False|True>)",
    "scatter(m, index.long(), {dim}, size_i, '<sum|mean|max|min>')",
    "scv_torch.scatter(m, index.long(), {dim}, None, size_i, '<sum|mean|max|min>')",
    "scv_torch.SCVAggregation('<sum|mean|max>')(m, index.long(), dim_size=size_i, dim={dim})",
    "(m * x_i[..., :1]).<sum|mean>(-1<|, keepdim=True>)",
    "<(x_i * x_j).sum(-1) + m[..., 0]|m>",
]
_AGAIN = [
    "if h.shape == zeros.shape:\n"
    "    m = h.index_select({dim}, source) <*|-> h.index_select({dim}, index).tanh()\n"
    "    h = h + torch.zeros_like(h).index_add_({dim}, index, m)",
]
_LAYERS = "gnn.<GraphConv|SAGEConv|GCNConv|GraphConv>({width}, {width})"


def write(seed):
    draft = Draft(seed, 0.08)
    rng, parts, filled = draft.rng, draft.parts, draft.filled
    is_batched, method = parts["dim"], rng.choice(["forward", "forward", "encode"])

    def gather(end):
        return filled((_BATCHED_GATHER if is_batched else rng.choice(_GATHERS)).format(end))

    parts |= {
        "method": method,
        "entry": "model" if method == "forward" else f"model.{method}",
        "ends": filled(_ENDS),
        "source": gather("source"),
        "target": gather("index"),
        "along": "1, -1, 1" if is_batched else "-1, 1",
        "reduced": filled(rng.choice(_REDUCED)),
        "layer": filled(f"{_LAYERS}\n    model.inner = gnn.MLP([{{width}}] * 3, norm=None)"),
    }
    products = () if is_batched else draft.some(_PRODUCTS, 0.15)
    draft.blocks |= {
        "before": draft.some(_BEFORE, 0.25) + products,
        "between": draft.some(_BETWEEN[:3] + _BETWEEN[4:] if is_batched else _BETWEEN, 0.04),
        "again": draft.some(_AGAIN, 0.3),
    }
    draft.add_message()
    return draft.finished(_CLASSES)
