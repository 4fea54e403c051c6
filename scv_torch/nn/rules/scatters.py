"""Scatters of rows that exist in full, as in `index_add_` and PyG's `scatter`."""

from typing import Any

import torch
from torch import Tensor

from scv_torch.nn import route
from scv_torch.nn.call import current, note
from scv_torch.nn.forms import SCATTERS, Scatter
from scv_torch.nn.products import Products
from scv_torch.nn.table import rule
from scv_torch.ops.dispatch import PLAIN_TYPES, obstacle


@rule(*SCATTERS, switch="scatters")
def _scatter(function: Any, *args: Any, **kwargs: Any) -> Tensor | None:
    try:
        scatter = Scatter.of(function, *args, **kwargs)
    except TypeError:
        return None
    out, src, module = scatter.out, scatter.src, current().module
    if type(src) not in PLAIN_TYPES or type(out) not in PLAIN_TYPES or module is None:
        return None
    if src.dim() < 2 or obstacle(out, src, scatter.places):
        return None
    if not route.takes_scatter(scatter.name, out, scatter.places, src):
        return None
    if src.dtype not in (torch.float32, torch.float64) or type(scatter.dim) is not int:
        return None
    if out.untyped_storage().data_ptr() == src.untyped_storage().data_ptr():  # torch refuses that.
        return None
    dim, products = scatter.dim % src.dim(), Products.of(module)
    index = scatter.groups(src.shape, src.dtype, dim)
    if index is None or scatter.reduce is None or not out.numel():
        return None
    try:
        reduced, ran = products.reduced(src, index.long(), out.size(dim), dim, scatter.reduce)
    except IndexError:  # torch words the error.
        return None
    if reduced is None:
        return None
    note(ran)
    return scatter.finished(reduced)
