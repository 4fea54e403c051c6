"""The decorator with which tests of this package are parametrised."""

from collections.abc import Callable
from typing import Any

from torch_scatter.testing import devices


def withCUDA(test: Callable[..., Any]) -> Any:
    import pytest

    return pytest.mark.parametrize("device", devices)(test)
