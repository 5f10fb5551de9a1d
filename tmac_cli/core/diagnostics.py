"""The one collector of what a run tells its user."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Message:
    code: str
    """Its kind, for scripts. A code stays the same when the wording changes."""
    text: str
    is_warning: bool


@dataclass
class Diagnostics:
    """A warning says that the result may be wrong. A note says what was decided for the user."""

    messages: list[Message] = field(default_factory=list)

    def warn(self, code: str, *texts: str) -> None:
        self._add(Message(code, text, True) for text in texts)

    def note(self, code: str, *texts: str) -> None:
        self._add(Message(code, text, False) for text in texts)

    @property
    def warnings(self) -> list[str]:
        return [each.text for each in self.messages if each.is_warning]

    @property
    def notes(self) -> list[str]:
        return [each.text for each in self.messages if not each.is_warning]

    def _add(self, messages: Iterable[Message]) -> None:
        self.messages = list(dict.fromkeys([*self.messages, *messages]))
