"""What a benchmark run produces, and its JSON form."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from scv_torch.bench import headline

FORMAT_VERSION = 1


@dataclass
class Timing:
    """One contender's figures in one case. If it was not run, `note` says why."""

    samples: list[float] = field(default_factory=list)  # seconds per call, one for each round
    first_seconds: float | None = None  # the call that built its plan or cache, if it has one
    allocations: int | None = None  # made through torch's allocator in one call
    difference: float | None = None  # the largest absolute difference from the reference
    note: str = ""

    @property
    def seconds(self) -> float:
        return statistics.median(self.samples)


@dataclass
class Case:
    """One row of a table. The keys of its dictionaries are the column headings."""

    table: str
    graph: str
    generated: bool
    model: str = ""
    timings: dict[str, Timing] = field(default_factory=dict)
    speedups: dict[str, float] = field(default_factory=dict)
    facts: dict[str, float | int | str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return f"{self.graph}, {self.model}" if self.model else self.graph


@dataclass
class Report:
    command: str
    environment: dict[str, Any]
    cases: list[Case] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def tables(self) -> dict[str, list[Case]]:
        titles = dict.fromkeys(case.table for case in self.cases)
        return {title: [case for case in self.cases if case.table == title] for title in titles}

    def to_json(self) -> str:
        stored = {"version": FORMAT_VERSION, **asdict(self)}
        if spreads := headline.spreads(self.cases):
            stored["summary"] = {heading: spread._asdict() for heading, spread in spreads.items()}
        return json.dumps(stored, indent=1)

    @classmethod
    def read(cls, path: Path) -> "Report":
        try:
            stored = json.loads(path.read_bytes())
            if (version := stored.pop("version")) != FORMAT_VERSION:
                raise ValueError(f"it has version {version}, and only {FORMAT_VERSION} is known")
            stored.pop("summary", None)  # it follows from the cases
            for case in stored["cases"]:
                case["timings"] = {name: Timing(**t) for name, t in case["timings"].items()}
            return cls(**{**stored, "cases": [Case(**case) for case in stored["cases"]]})
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is not a saved benchmark report: {error}") from error
