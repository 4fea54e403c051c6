"""Some of torch's samples inside a converted model, and that the sweep notices a difference."""

from sweeps.commands import run

# Those with a faster step, arguments that torch drops, or a path that a mode switches off.
NAMES = """
    cat index_select nn.functional.relu nn.functional.linear nn.functional.dropout
    nn.functional.batch_norm nn.functional.l1_loss __getitem__ nn.ReLU nn.TransformerEncoder
"""


def test_the_functions_that_we_touch_are_unchanged():
    result = run("torch_samples.py", *NAMES.split(), "--most", "40")
    assert result.returncode == 0, result.stdout + result.stderr
    assert int(result.stdout.split()[0]) > 1000


def test_a_wrong_step_is_found():
    code = """
import torch, torch_samples
from scv_torch.nn.table import rule
rule(torch.sin)(lambda _, input: input.cos())
torch_samples.sweep(["sin"], 1)
"""
    assert run("-c", code).stdout.startswith("sin in forward")
