"""A quick, seeded run of the fuzzer, and that it finds and shrinks a planted fault."""

import re

from sweeps.commands import run


def test_the_first_programs_agree_and_most_are_fused():
    result = run("fuzz.py", "--seed", "0", "--programs", "400")
    assert result.returncode == 0, result.stdout + result.stderr
    assert int(re.search(r"400 programs: (\d+)% were fused", result.stdout)[1]) >= 50


def test_a_wrong_rule_is_found_and_shrunk():
    code = """
import fuzz, torch
from scv_torch.nn.lazy import elementwise, message
wrong = elementwise._activation("tanh", lambda x: x.then("sigmoid"), False)
message.rule(*elementwise.spellings("tanh"))(wrong)
reports = []
fuzz.fuzz((seed for seed in range(0, 2000, len(fuzz.WRITERS)) if not reports), reports.append)
print(*reports)
"""
    result = run("-c", code)
    assert result.returncode == 0, result.stderr
    report = result.stdout
    message = report.partition("def message")[2].partition("return")[0].strip().splitlines()[1:]
    assert report.startswith("# Seed") and "tanh" in "".join(message)
    # What is left besides only hands a value on.
    assert sum("(" in line for line in message) <= 2, report
