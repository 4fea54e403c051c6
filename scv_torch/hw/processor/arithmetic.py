"""Functional mode: the numbers that a beat reads, computes and writes."""

from typing import NamedTuple

import numpy as np

from scv_torch.hw.compiled import inlined
from scv_torch.hw.processor.state import RECENT, Machine, Rules
from scv_torch.hw.rings import new_ring

REDUCTIONS = {"sum": 1, "max": 2, "min": 3}
_SUM, _MAX = REDUCTIONS["sum"], REDUCTIONS["max"]
# What happens to a command's partial sum before the command runs, as bits.
ENTERS, WRITTEN_BACK, READ = 1, 2, 4


class Operands(NamedTuple):
    """Each command's."""

    value: np.ndarray
    features: np.ndarray  # The row that it finds in the feature pad.
    moves: np.ndarray


class Numbers(NamedTuple):
    """Each processor's."""

    operands: Operands  # In rings.
    pad: np.ndarray  # Each output row's sums, here
    memory: np.ndarray  # and there.
    results: np.ndarray  # Of each VPE's recent issues.


def blank_numbers(rules: Rules, count: int, rows: int) -> Numbers:
    rings = (count, float), (count, float, 1, rules.width), (count, np.uint8)
    return Numbers(
        Operands(*(new_ring(*each) for each in rings)),
        np.zeros((count, rows, rules.width)),
        np.full((count, rows, rules.width), np.nan),
        np.zeros((count, rules.vpes, RECENT, rules.pes)),
    )


@inlined
def multiply_add(
    rules: Rules, machine: Machine, numbers: Numbers, p: int, v: int, i: int, earlier: int
) -> None:
    """`earlier` is the issue whose result the beat takes in place of the pad's, or -1."""
    (value, features, moves), pad, memory, results = numbers
    vpe, i = machine.vpes[p, v], i & (value.shape[1] - 1)
    neutral = 0.0 if rules.reduction == _SUM else -np.inf if rules.reduction == _MAX else np.inf
    offset = vpe.beat * rules.pes
    for pe in range(min(rules.pes, rules.width - offset)):
        total = pad[p, vpe.row, offset + pe]
        if earlier >= 0:
            total = results[p, v, earlier & (RECENT - 1), pe]
        if moves[p, i] & WRITTEN_BACK:
            memory[p, vpe.row, offset + pe] = total
        if moves[p, i] & ENTERS:
            total = memory[p, vpe.row, offset + pe] if moves[p, i] & READ else neutral
        product = value[p, i] * features[p, i, offset + pe]
        if rules.reduction == _SUM:
            total += product
        elif product != product or (
            product > total if rules.reduction == _MAX else product < total
        ):
            total = product
        results[p, v, vpe.issued & (RECENT - 1), pe] = total


@inlined
def write_back(rules: Rules, machine: Machine, numbers: Numbers, p: int, t: int) -> None:
    """Stores the results whose write latency has passed."""
    for v in range(rules.vpes):
        vpe = machine.vpes[p, v]
        while vpe.written < vpe.issued:
            place = vpe.written & (RECENT - 1)
            issue = machine.recent[p, v, place]
            if issue.cycle + rules.write_latency > t:
                break
            offset = issue.beat * rules.pes
            for pe in range(min(rules.pes, rules.width - offset) if issue.writes else 0):
                numbers.pad[p, issue.row, offset + pe] = numbers.results[p, v, place, pe]
            vpe.written += 1
