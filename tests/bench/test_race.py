import itertools
from collections import Counter
from types import SimpleNamespace

import pytest
import torch

from scv_torch.bench import race as method
from scv_torch.bench.race import Contender, WrongResult, largest_difference, race


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the contenders move, and the order in which they were called."""
    state = SimpleNamespace(now=0.0, calls=[])
    monkeypatch.setattr(method, "time", SimpleNamespace(perf_counter=lambda: state.now))

    def contender(name, seconds, value=1.0, **details):
        def call():
            state.now += seconds
            state.calls.append(name)
            return torch.full((2, 2), value)

        return Contender(name, call, **details)

    state.contender = contender
    return state


def test_contenders_take_turns_for_three_rounds_after_the_check(clock):
    timings = race([clock.contender("a", 0.25), clock.contender("b", 0.125, ours=True)], budget=0)
    assert "".join(clock.calls) == "ab" + "ab" + "ba" + "ab"
    assert timings["a"].samples == [0.25] * 3
    assert method.speedups(timings, "b", {"vs a": ["a"], "vs nobody": []}) == {"vs a": 2.0}


@pytest.mark.parametrize("names", ["abc", "abcd", "abcde"])
def test_each_contender_follows_each_other_one_equally_often(clock, monkeypatch, names):
    count = len(names)
    monkeypatch.setattr(method, "MAX_ROUNDS", 2 * count)
    race([clock.contender(name, 0.25) for name in names], budget=100)
    rounds = [clock.calls[start:][:count] for start in range(count, len(clock.calls), count)]
    pairs = Counter(pair for calls in rounds for pair in itertools.pairwise(calls))
    assert pairs == dict.fromkeys(itertools.permutations(names, 2), 2)


def test_the_budget_buys_more_rounds_and_quick_calls_run_in_bursts(clock):
    timings = race([clock.contender("a", 0.001), clock.contender("b", 0.002)], budget=0.2)
    assert len(timings["a"].samples) == len(timings["b"].samples) == 9
    assert timings["a"].seconds == pytest.approx(0.001)
    assert "a" * 11 in "".join(clock.calls)


def test_only_a_hopeless_inessential_peer_is_timed_once(clock):
    contenders = [
        clock.contender("best", 1),
        clock.contender("close", 4),
        clock.contender("hopeless", 6),
        clock.contender("essential", 6, essential=True),
        clock.contender("ours", 6, ours=True),
    ]
    timings = race(contenders, budget=1)
    assert [len(timing.samples) for timing in timings.values()] == [3, 3, 1, 3, 3]
    assert clock.calls.count("hopeless") == 1
    assert "timed once" in timings["hopeless"].note


def test_with_recycling_the_call_that_grows_the_heap_is_no_sample(clock, monkeypatch):
    monkeypatch.setattr(method.allocator, "is_recycling", lambda: True)
    monkeypatch.setattr(method.allocator, "page_faults", lambda: 0)
    timings = race([clock.contender("best", 1), clock.contender("hopeless", 6)], budget=0)
    assert [len(timing.samples) for timing in timings.values()] == [3, 1]
    assert [clock.calls.count(name) for name in timings] == [4, 2]


@pytest.mark.parametrize(
    ("recycling", "faulting_calls", "samples"),
    [(True, 3, [1, 1, 1]), (True, 100, [5, 5, 5]), (False, 3, [5, 5, 1])],
)
def test_with_recycling_a_turn_with_page_faults_is_taken_again(
    clock, monkeypatch, recycling, faulting_calls, samples
):
    faults = []

    def call():
        faults.append(1000 * (len(faults) < faulting_calls))
        clock.now += 5 if faults[-1] else 1
        return torch.ones(1)

    monkeypatch.setattr(method.allocator, "is_recycling", lambda: recycling)
    monkeypatch.setattr(method.allocator, "page_faults", lambda: sum(faults))
    monkeypatch.setattr(method, "_LONG_SECONDS", 10)
    assert race([Contender("peer", call)], budget=0)["peer"].samples == samples
    assert len(faults) <= 7


def test_set_up_is_kept_out_of_the_samples(clock):
    def prepare():
        clock.now += 100
        return ()

    timing = race([clock.contender("a", 1, stateful=True, prepare=prepare)], budget=0)["a"]
    assert (timing.first_seconds, timing.samples, len(clock.calls)) == (1, [1, 1, 1], 4)
    assert "not checked" in timing.note


@pytest.mark.parametrize("value", [1.01, float("nan"), float("inf")])
def test_a_wrong_result_of_ours_stops_the_run(clock, value):
    with pytest.raises(WrongResult, match="ours differs from peer"):
        race([clock.contender("peer", 1), clock.contender("ours", 1, value, ours=True)], budget=0)


def test_peers_that_cannot_compete_are_reported_as_not_run(clock):
    contenders = [
        clock.contender("huge", 1, needs_bytes=2**60),
        clock.contender("good", 1),
        clock.contender("wrong", 1, value=2.0),
        Contender("broken", lambda: torch.ones(2) @ torch.ones(3)),
        clock.contender("ours", 1, ours=True),
    ]
    timings = race(contenders, budget=0)
    assert [name for name, timing in timings.items() if timing.samples] == ["good", "ours"]
    assert "huge" not in clock.calls
    for name, cause in [("huge", "memory"), ("wrong", "differs"), ("broken", "RuntimeError")]:
        assert timings[name].note.startswith("not run")
        assert cause in timings[name].note


def test_allocations_are_counted_quietly(capfd):
    x = torch.ones(100)
    timings = race([Contender("one", x.clone), Contender("two", lambda: x.neg().neg())], budget=0)
    assert [timing.allocations for timing in timings.values()] == [1, 2]
    assert capfd.readouterr().err == ""


def test_a_large_row_does_not_hide_a_wrong_small_one():
    expected = torch.ones(1000, 2)
    expected[0] = 1e4
    result = expected.clone()
    result[1, 0] = 2
    absolute, relative = largest_difference(result, expected)
    assert absolute == 1
    assert relative > 0.1


def test_calls_to_pay_back():
    assert method.calls_to_pay_back(conversion=5, ours=1, peer=3) == 3
    assert method.calls_to_pay_back(conversion=5, ours=3, peer=3) == "never"
