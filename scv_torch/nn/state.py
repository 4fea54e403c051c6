"""What a converted module remembers between calls."""

import warnings
from typing import Any

from scv_torch.storage.cache import GraphCache


class State:
    """Lives in the module's `_scv` attribute. A copy or a pickle keeps no graphs."""

    def __init__(self, warnings_given: set[str] | None = None, schedule: str = "auto") -> None:
        self.schedule = schedule
        self.graphs = GraphCache()
        self.last_run = "not run yet"
        self.initialised_in_checkpoint = False
        # Shared by all the layers of a model, so that it warns once.
        self.warnings_given = set() if warnings_given is None else warnings_given

    def warn_once(self, message: str) -> None:
        if message not in self.warnings_given:
            self.warnings_given.add(message)
            warnings.warn(message, stacklevel=2)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.warnings_given, self.schedule)
