"""Which reproduction number a model's R0 is."""

import dataclasses

BASIC = "basic reproduction number"


@dataclasses.dataclass(frozen=True)
class Question:
    """What `by_type` and `invading` have left out of a model's new infections."""

    types: tuple[str, ...] = ()  # the compartments whose new infections count, if not all do
    resident: tuple[str, ...] = ()  # the infected compartments of the strain that is already there

    @property
    def number(self) -> str:
        if self.types:
            return "type invasion number" if self.resident else "type reproduction number"
        return "invasion number" if self.resident else BASIC

    @property
    def label(self) -> str:
        """The number's name in a report."""
        return "R0" if self.number == BASIC else self.number


PLAIN = Question()
