"""The lists over which tests of this package are parametrised."""

import torch
from torch_scatter.testing import devices, dtypes, tensor

__all__ = ["devices", "dtypes", "floating_dtypes", "grad_dtypes", "tensor"]

grad_dtypes = [torch.float16, torch.float32, torch.float64]
floating_dtypes = [*grad_dtypes, torch.bfloat16]
