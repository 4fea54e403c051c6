import pytest
import torch
from helpers import random_edges


@pytest.fixture
def inputs():
    return torch.randn(70, 8, requires_grad=True), random_edges(70, 300)
