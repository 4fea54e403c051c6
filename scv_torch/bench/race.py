"""The one way in which contenders are timed against each other.

1. Every contender runs once, and its result is compared with that of the first.
2. They then take turns in rounds until the time budget is spent, and for at least three rounds. A
   contender's time is the median of its rounds. A peer that takes long, and over five times as
   long as the best peer, stops after one round and is marked.
3. In its turn a quick contender runs a short burst, after one untimed call that refills the caches
   and wakes the thread pool. Whoever ran before still shows in the next few calls, so the order
   changes from round to round, and each contender follows each other one equally often.
4. With recycled memory, the heap may go on growing for a few calls before it has a gap for every
   tensor. A turn that paid for that in page faults is taken again, up to three times a contender.

Every timed call computes its result afresh and allocates its own output.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scv_torch.bench import allocator
from scv_torch.bench.allocations import record_allocations
from scv_torch.bench.environment import memory_shortfall
from scv_torch.bench.results import Timing

MIN_ROUNDS = 3
MAX_ROUNDS = 201
HOPELESS_FACTOR = 5
_MOST_RETAKES, _FEW_PAGE_FAULTS = 3, 256
_BURST_SECONDS = 0.01
_QUICK_SECONDS = 0.05  # up to here, the state of the caches and threads can show in a call's time
_LONG_SECONDS = 0.5  # from here, the checked call is as good a sample as any

# How far a result is from the expected one: absolutely, and relative to its size.
Difference = Callable[[Tensor, Tensor], tuple[float, float]]


class WrongResult(ArithmeticError):
    """One of this package's results differs from the reference, so its time means nothing."""


def _as_tensors(result: Any) -> Sequence[Tensor]:
    return [result] if isinstance(result, Tensor) else result


@dataclass(frozen=True)
class Contender:
    name: str
    call: Callable[..., Any]
    ours: bool = False
    essential: bool = False  # a peer that is repeated however slow it is
    stateful: bool = False  # its first call builds a plan or a cache, and is reported apart
    needs_bytes: int = 0
    prepare: Callable[[], tuple] = tuple  # gives the next call's arguments, untimed
    read: Callable[[Any], Sequence[Tensor]] = _as_tensors  # from a result to what is checked


def race(
    contenders: Sequence[Contender],
    budget: float,
    tolerance: float = 1e-3,
    difference: Difference | None = None,
) -> dict[str, Timing]:
    """Check the contenders, then time them for `budget` seconds. The reference comes first.

    A peer that would not fit in memory, fails or disagrees is reported as not run. By default,
    results are compared by `largest_difference`.
    """
    timings = {contender.name: Timing() for contender in contenders}
    estimates = _check(contenders, timings, tolerance, difference or largest_difference)
    deadline = time.perf_counter() + budget
    running = [contender for contender in contenders if contender.name in estimates]
    retakes = dict.fromkeys(estimates, _MOST_RETAKES if allocator.is_recycling() else 0)
    for number in range(MAX_ROUNDS if running else 0):
        if number >= MIN_ROUNDS and time.perf_counter() > deadline:
            break
        for contender in _order_of_round(running, number):
            name, samples = contender.name, timings[contender.name].samples
            if len(samples) <= number:
                seconds, retaken = _take_settled_turn(contender, estimates[name], retakes[name])
                samples.append(seconds)
                retakes[name] -= retaken
                estimates[name] = min(samples)
        if number == 0:
            running = _without_hopeless(running, timings, budget)
    return timings


def fastest(timings: dict[str, Timing], names: Sequence[str]) -> str | None:
    """The quickest of the named contenders that ran."""
    ran = [name for name in names if name in timings and timings[name].samples]
    return min(ran, key=lambda name: timings[name].seconds, default=None)


def speedups(
    timings: dict[str, Timing], ours: str, rivals: Mapping[str, Sequence[str]]
) -> dict[str, float]:
    """For each heading, how many times faster `ours` is than the best of the rivals under it."""
    best = {heading: fastest(timings, names) for heading, names in rivals.items()}
    return {
        heading: timings[name].seconds / timings[ours].seconds
        for heading, name in best.items()
        if name
    }


def calls_to_pay_back(conversion: float, ours: float, peer: float) -> int | str:
    return max(1, math.ceil(conversion / (peer - ours))) if ours < peer else "never"


def largest_difference(result: Tensor, expected: Tensor) -> tuple[float, float]:
    """The largest difference: absolute, and relative to the size of its row.

    One scale for the whole tensor would let the large sums of hubs hide a wrong small row.
    """
    if result.shape != expected.shape:
        return math.inf, math.inf
    result, expected = torch.atleast_2d(result.detach(), expected.detach())
    rows = max(1, 2**18 // expected.size(1))  # in pieces, as the outputs can fill the memory
    errors, scales = [], []
    for got, want in zip(result.split(rows), expected.split(rows), strict=True):
        errors.append((got.float() - want.float()).abs_().amax(1))
        scales.append(want.abs().amax(1).float())
    error, scale = torch.cat(errors).nan_to_num(math.inf), torch.cat(scales)
    return error.max().item(), (error / (scale + 0.1 * scale.mean() + 1e-12)).max().item()


def _check(
    contenders: Sequence[Contender],
    timings: dict[str, Timing],
    tolerance: float,
    difference: Difference,
) -> dict[str, float]:
    """Run each contender once. Return a first idea of the time of those that passed."""
    estimates: dict[str, float] = {}
    expected: Sequence[Tensor] | None = None
    # All before the first call, because asking may give up the memory that is being recycled.
    shortfalls = [memory_shortfall(contender.needs_bytes) for contender in contenders]
    for contender, shortfall in zip(contenders, shortfalls, strict=True):
        timing = timings[contender.name]
        if shortfall:
            timing.note = f"not run: {shortfall}"
            continue
        try:
            if contender.stateful:
                timing.first_seconds = _time_call(contender)
            result, seconds, timing.allocations = _observe_call(contender)
        except Exception as error:
            if contender.ours:
                raise
            reason = str(error).strip().partition("\n")[0][:100]
            timing.note = f"not run: {type(error).__name__}: {reason}"
            continue
        if expected is None:
            expected, reference = result, contender.name
        else:
            absolute, relative = zip(*map(difference, result, expected), strict=True)
            timing.difference = max(absolute)
            if len(result) != len(expected) or not all(r <= tolerance for r in relative):
                fault = f"differs from {reference} by {timing.difference:.3g}"
                if contender.ours:
                    raise WrongResult(f"the result of {contender.name} {fault}")
                timing.note = f"not run: its result {fault}"
        del result
        if not timing.note:
            estimates[contender.name] = seconds
            # With recycling, this call took the page faults that the later ones are spared.
            if seconds >= _LONG_SECONDS and not allocator.is_recycling():
                timing.samples.append(seconds)
    if len(estimates) == 1:
        timings[reference].note = "not checked: there was no other result to compare it with"
    return estimates


def _observe_call(contender: Contender) -> tuple[Sequence[Tensor], float, int]:
    """One call's result, time and number of allocations."""
    arguments = contender.prepare()
    with record_allocations() as allocations:
        start = time.perf_counter()
        result = contender.call(*arguments)
        seconds = time.perf_counter() - start
    return contender.read(result), seconds, len(allocations)


def _time_call(contender: Contender) -> float:
    arguments = contender.prepare()
    start = time.perf_counter()
    contender.call(*arguments)
    return time.perf_counter() - start


def _order_of_round(running: list[Contender], number: int) -> list[Contender]:
    """A row of a balanced Latin square (Williams, 1949). An odd size needs its mirror image too."""
    count = len(running)
    steps = [(place + 1) // 2 if place % 2 else -place // 2 for place in range(count)]
    order = [running[(number + step) % count] for step in steps]
    return order[::-1] if count % 2 and number // count % 2 else order


def _take_settled_turn(contender: Contender, estimate: float, retakes: int) -> tuple[float, int]:
    """The time of a turn, and how many of the retakes went into it."""
    for retaken in range(retakes):
        before = allocator.page_faults()
        seconds = _take_turn(contender, estimate)
        if allocator.page_faults() - before <= _FEW_PAGE_FAULTS:
            return seconds, retaken
    return _take_turn(contender, estimate), retakes


def _take_turn(contender: Contender, estimate: float) -> float:
    if estimate < _QUICK_SECONDS:
        estimate = _time_call(contender)
    calls = min(max(round(_BURST_SECONDS / max(estimate, 1e-9)), 1), 100)
    return sum(_time_call(contender) for _ in range(calls)) / calls


def _without_hopeless(
    running: list[Contender], timings: dict[str, Timing], budget: float
) -> list[Contender]:
    """Drop the peers that are far behind the best peer and would use up the budget."""
    peers = [contender for contender in running if not contender.ours]
    best = min((timings[peer.name].seconds for peer in peers), default=0.0)
    for peer in peers:
        if not peer.essential and timings[peer.name].seconds > max(
            HOPELESS_FACTOR * best, budget / 20
        ):
            timings[peer.name].note = f"timed once: over {HOPELESS_FACTOR}x the best peer's time"
            running = [contender for contender in running if contender is not peer]
    return running
