"""Runs the tests that need `install()`, in a process of their own."""

from pathlib import Path

from command import COMMAND, output_of

TESTS = Path(__file__).parents[1]


def pytest_under_the_command(flags, *arguments):
    options = "-q", "-n0", "--dist=no", "-p", "no:cacheprovider", "--disable-warnings"
    return output_of(COMMAND, "run", *flags, "-m", "pytest", *options, *arguments, cwd=TESTS)


def test_the_folder_of_tests_that_need_it():
    assert " skipped" not in pytest_under_the_command([], "extensions/installed")


def test_the_supplied_sparse_tensor_passes_the_tests_that_were_written_for_the_real_one():
    files = "nn/test_sparse.py", "test_sparse_methods.py", "loader"
    out = pytest_under_the_command(
        ["--no-convert"], *files, "-k", "SparseTensor or torch_sparse or pygs_own"
    )
    assert " skipped" not in out
