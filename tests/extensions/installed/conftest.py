"""These tests run under `scv-torch run`, which ../test_installed.py starts."""

import pytest

from scv_torch.extensions import profile


@pytest.fixture
def noted(monkeypatch):
    """Gives what the profile has been told: each place, and whether it fell back."""
    monkeypatch.setattr(profile, "_is_on", True)
    profile._calls.clear()
    return lambda: {(place, fell_back) for fell_back, place, _ in profile._calls}
