import os
import shutil
import subprocess
import sys
import tempfile

import pytest
import torch

from scv_torch.bench import mkl


@pytest.fixture(autouse=True)
def unbuilt():
    mkl._shim.cache_clear()
    yield
    mkl._shim.cache_clear()


@pytest.fixture
def applicable(monkeypatch):
    monkeypatch.setattr(mkl, "_why_inapplicable", lambda: "")
    monkeypatch.delenv("CC", raising=False)


def assert_left_alone(reason):
    assert mkl.variables({"A": "1"}) == {"A": "1"}
    assert mkl.describe().startswith("MKL: as found, because") and reason in mkl.describe()


def test_without_a_compiler_the_report_says_so(applicable, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert_left_alone("no C compiler")


@pytest.mark.parametrize("compiler", ["false", "true", "no-such-compiler"])
def test_a_compiler_that_gives_no_library_is_reported(compiler, applicable, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    assert_left_alone("could not be built")


def test_a_folder_that_cannot_be_preloaded_is_reported(applicable, monkeypatch, tmp_path):
    (tmp_path / "two words").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "two words"))
    monkeypatch.setenv("CC", "cc")
    assert_left_alone("a space")


def test_an_intel_cpu_needs_no_shim(monkeypatch):
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: True)
    monkeypatch.setattr(mkl.core, "is_intel", lambda: True)
    assert_left_alone("Intel CPU")


def test_a_torch_without_mkl_needs_no_shim(monkeypatch):
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: False)
    assert_left_alone("does not use it")


def test_what_the_user_preloads_stays_first(applicable, monkeypatch):
    monkeypatch.setattr(mkl, "_build", lambda compiler: "shim.so")
    monkeypatch.setenv("CC", "cc")
    assert mkl.variables({"LD_PRELOAD": "mine.so"}) == {"LD_PRELOAD": "mine.so shim.so"}


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_with_the_shim_mkl_names_an_instruction_set():
    """On another maker's CPU its banner has only "Intel(R) Architecture processors"."""
    if reason := mkl._why_inapplicable():
        pytest.skip(reason)
    code = "import torch; x = torch.ones(64, 64); assert (x @ x == 64).all()"
    variables = mkl.variables({**os.environ, "MKL_VERBOSE": "1"})
    assert "Extensions" in subprocess.check_output(
        [sys.executable, "-c", code], env=variables, text=True
    )
