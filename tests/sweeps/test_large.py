"""A few cases of the large sweep, and that it notices a crash."""

from sweeps.commands import run


def test_the_first_cases_pass() -> None:
    result = run("large.py", "--cases", "2")
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.endswith("2 of 2 cases passed\n")


def test_a_death_and_an_error_each_fail_their_own_case_only() -> None:
    # The first signal kills, the second is ignored, and the third does not exist.
    code = """
import large, signal
print(large.sweep(signal.raise_signal, [9, int(signal.SIGWINCH), 999]))
"""
    died, raised, failed = run("-c", code).stdout.splitlines()
    assert died == "FAILED: the process crashed or hung. Repeat it with --case 9"
    assert "OSError" in raised
    assert failed == "[9, 999]"
