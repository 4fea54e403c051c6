"""The figures that sum up the scripts suite. No case is left out of them."""

import statistics
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from scv_torch.bench.results import Case

# A saved report does not name its suite, so the titles of its tables tell.
TABLE_PREFIX = "Training step: "
VS_DEFAULT, VS_TUNED = "vs default PyG", "vs tuned PyG"


class Spread(NamedTuple):
    cases: int
    geometric_mean: float
    median: float
    lowest: float
    highest: float


def is_script(case: "Case") -> bool:
    return case.table.startswith(TABLE_PREFIX)


def spreads(cases: Iterable["Case"]) -> dict[str, Spread]:
    """Those of the scripts among these cases, default and tuned, as far as each was run."""
    scripts = list(filter(is_script, cases))
    return {
        heading: _spread(ratios)
        for heading in (VS_DEFAULT, VS_TUNED)
        if (ratios := [case.speedups[heading] for case in scripts if heading in case.speedups])
    }


def _spread(ratios: Sequence[float]) -> Spread:
    mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
    return Spread(len(ratios), mean, median, min(ratios), max(ratios))
