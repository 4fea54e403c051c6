"""Estimating a slice's costs from a sample of its commands.

A `survey` counts the traffic and each window's loads. Some `windows` are then timed, with more of
them where the loads are high. Their times are fitted to their loads, and the fit is applied to all
the loads. What the fit leaves unexplained gives the error bar.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scv_torch.hw import runs
from scv_torch.hw.costs import VPE_STATES, Costs
from scv_torch.hw.memory import OPERANDS
from scv_torch.hw.sampling.survey import Survey, survey
from scv_torch.hw.sampling.windows import Windows
from scv_torch.hw.slice import Slice

WIDEST_ERROR_BAR = 0.1
_DEVIATIONS = 2.5
_JOINING_ERROR = 0.03  # The scatter cannot show what joining the windows does to them all.
_WINDOWS, _FEWEST_WINDOWS = 128, 32
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 8
_LARGEST_SHARE = 0.3  # To which a sample grows. With its survey, more takes as long as a whole run.
_SHORTEST_WINDOW, _LONG_WINDOW = 512, 4096
_WITH_LEAD_IN = 1.5  # Of a window's length.
_FILLS_OF_A_QUEUE = 8
_SURVEYED_PER_TIMED = 16  # About as many take as long to simulate.


class Estimate(NamedTuple):
    costs: Costs
    share: float  # Of the commands, that were timed.
    error: float  # The widest relative bar: of either time, or of the traffic.


def estimate(whole: Slice, sample: int) -> tuple[Estimate | None, bool]:
    """None if a sample would save little, and whether that of the size given had to be enlarged."""
    config, effort, commands = whole.config, whole.requests_per_command, whole.schedule.commands
    queued = config.queue_depth + (whole.schedule.longest_run if config.queue_whole_runs else 0)
    wanted = int(sample / effort)
    window = max(_SHORTEST_WINDOW, 4 * config.vpes * queued, int(wanted / _WINDOWS / _WITH_LEAD_IN))
    surveyed, size = None, max(wanted, _FEWEST_WINDOWS * window * _WITH_LEAD_IN)
    while 2 * size <= commands:
        if surveyed is None or not surveyed.is_complete:
            # A survey as long as the graph takes about as long as sorting it did.
            budget = max(_SURVEYED_PER_TIMED * size, whole.schedule.nonzeros / effort)
            surveyed = _with_long_windows(whole, survey(whole, window, int(budget)))
        count = max(_FEWEST_WINDOWS, int(size / surveyed.window / _WITH_LEAD_IN))
        size = count * surveyed.window * _WITH_LEAD_IN
        if 2 * size > commands:
            break
        found = _estimate(whole, surveyed, count)
        if found.error <= WIDEST_ERROR_BAR:
            return found, size > sample
        # The scatter falls with the root of the number of windows. This aims a little lower.
        scatter = (found.error - _JOINING_ERROR) / (WIDEST_ERROR_BAR - 2 * _JOINING_ERROR)
        growth = min(scatter**2, _MOST_GROWTH, _LARGEST_SHARE * commands / size)
        if growth < _LEAST_GROWTH:
            break
        size *= growth
    return None, commands > 2 * sample


def _with_long_windows(whole: Slice, surveyed: Survey) -> Survey:
    """A window should fill the DRAM's queues several times, unless it hardly uses them."""
    misses = _FILLS_OF_A_QUEUE * whole.config.dram.queue_depth
    longer = math.ceil(misses / max(1.0, surveyed.misses_per_window))
    return surveyed.merged(max(1, min(longer, _LONG_WINDOW // surveyed.window)))


class _Fit:
    """Draws windows in proportion to their loads, each kind of which gets an equal say."""

    def __init__(self, surveyed: Survey, count: int, commands: int) -> None:
        loads = surveyed.loads[:, surveyed.loads.any(0)]
        self._shares = loads / loads.sum(0)
        sizes = self._shares.sum(1)
        # One from each equal part of the whole, so that they cover it. Replays are repeatable.
        points = (np.arange(count) + np.random.default_rng(0).random(count)) * sizes.sum() / count
        drawn = np.searchsorted(np.cumsum(sizes), points).clip(max=len(sizes) - 1)
        self.chosen, self._draws = np.unique(drawn, return_inverse=True)
        self._sizes, self._mixes = sizes[drawn], self._shares[drawn] / sizes[drawn, None]
        self._stretches = len(surveyed.stretches)
        self._scale = commands / surveyed.loads[:, 0].sum()

    def totals(self, reading: Sequence[Mapping[str, int]]) -> tuple[Counter[str], dict[str, float]]:
        """Each counter's estimate, and its standard error."""
        *windows, end = reading
        names, count = list(end), len(self._draws)
        rates = np.array([[each[n] for n in names] for each in windows])[self._draws]
        rates = rates / self._sizes[:, None]
        # The mixes add up to 1, so the fit has a constant, and its residuals add up to 0.
        costs, _, rank, _ = np.linalg.lstsq(self._mixes, rates, rcond=1e-3)
        residuals = (rates - self._mixes @ costs) * self._shares.shape[1] * self._scale
        by_stretch = self._shares.reshape(self._stretches, -1, len(costs)).sum(1) @ costs
        totals, between = self.scaled(by_stretch)
        errors = np.sqrt((residuals**2).sum(0) / (count - rank) / count + between**2)
        found = {n: max(0, round(total) + end[n]) for n, total in zip(names, totals, strict=True)}
        return Counter(found), dict(zip(names, errors.tolist(), strict=True))

    def scaled(self, by_stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the surveyed stretches to all commands, with the standard errors."""
        spread = by_stretch.std(0) * self._stretches / math.sqrt(max(1, self._stretches - 1))
        return by_stretch.sum(0) * self._scale, spread * math.sqrt(self._scale * (self._scale - 1))


def _estimate(whole: Slice, surveyed: Survey, count: int) -> Estimate:
    commands = whole.schedule.commands
    fit = _Fit(surveyed, count, commands)
    lead_in, cut = int(surveyed.window * (_WITH_LEAD_IN - 1)), surveyed.windows
    windows = Windows(whole, surveyed, [cut[number] for number in fit.chosen], lead_in)

    names = list(sum(surveyed.traffic, Counter[str]()))
    moved = np.array([[each[name] for name in names] for each in surveyed.traffic], float)
    traffic = dict(zip(names, fit.scaled(moved)[0].tolist(), strict=True))
    to_cache = moved[:, np.isin(names, [f"{each}_cache_bytes" for each in OPERANDS])].sum(1)
    memory = runs.memory_of(whole, traffic, fit.totals(windows.metered())[0])

    ideal, _ = fit.totals(windows.timed(whole.untimed()))
    mean = whole.untimed(memory.mean_access_time)
    stalled, stalled_errors = fit.totals(windows.timed(mean))
    reading = windows.timed(whole.timed())
    timed, errors = fit.totals(reading)
    costs = runs.costs_of(whole, memory, [ideal], stalled["cycles"], _consistent(whole, timed))

    # In a short sample, it matters whether one more of the DRAM's refreshes falls into a window.
    refresh = whole.config.dram.rfc * whole.config.dram.cycle_ns * whole.config.clock_ghz
    unseen = _JOINING_ERROR + refresh / max(1, sum(each["cycles"] for each in reading[:-1]))
    cycles_error = _DEVIATIONS * errors["cycles"] + unseen * costs.cycles
    latency_error = _DEVIATIONS * stalled_errors["cycles"] + _JOINING_ERROR * costs.latency_cycles
    traffic_error = _DEVIATIONS * float(fit.scaled(to_cache)[1])
    traffic_error += _JOINING_ERROR * costs.traffic_bytes * (not surveyed.is_complete)
    return Estimate(
        replace(costs, cycles_error=round(cycles_error), traffic_bytes_error=round(traffic_error)),
        windows.commands / commands,
        max(
            cycles_error / costs.cycles,
            latency_error / costs.latency_cycles,
            traffic_error / costs.traffic_bytes,
        ),
    )


def _consistent(whole: Slice, timed: Counter[str]) -> Counter[str]:
    """With the counts that need no estimate, and the VPEs' states adding up to their time."""
    config, shape, commands = whole.config, whole.shape, whole.schedule.commands
    beats = -(-max(1, shape.sums) // config.pes) + shape.preparing_beats(config.pes)
    known = {"adjacency_reads": commands, "macs": commands * max(1, shape.sums)}
    known["busy"] = commands * beats
    known["cycles"] = max(timed["cycles"], -(-known["busy"] // config.vpes))
    others = [name.removeprefix("vpe_") for name in VPE_STATES if name != "vpe_busy"]
    left, estimated = known["cycles"] * config.vpes - known["busy"], sum(timed[n] for n in others)
    known |= {name: left * timed[name] // max(1, estimated) for name in others}
    known["idle"] += left - sum(known[name] for name in others)
    return Counter({**timed, **known})
