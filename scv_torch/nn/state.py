"""What a converted module remembers between calls."""

from typing import Any

from scv_torch.storage.cache import GraphCache

NOT_RUN = "not run yet"


class State:
    """Lives in the module's `_scv` attribute. A copy or a pickle keeps no graphs."""

    def __init__(self, warnings_given: set[str] | None = None) -> None:
        self.graphs = GraphCache()
        self.last_run = NOT_RUN
        # Shared by all the layers of a model, so that it warns once.
        self.warnings_given = set() if warnings_given is None else warnings_given

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.warnings_given,)
