"""The lists over which tests of this package are parametrised."""

import torch
from torch_scatter.testing import devices, dtypes, reductions, tensor

__all__ = ["devices", "dtypes", "grad_dtypes", "reductions", "tensor"]

grad_dtypes = [torch.float16, torch.float32, torch.float64, torch.bfloat16]
