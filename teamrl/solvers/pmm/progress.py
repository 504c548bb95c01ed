"""When a kind of step has stopped paying."""

from teamrl.solvers.base import Stalled


class Progress:
    """Asks that an error fall to a third within every `window` steps."""

    def __init__(self, window: int) -> None:
        self.window = window
        self.recent: list[float] = []

    def note(self, error: float) -> None:
        self.recent = [*self.recent[-self.window :], min([*self.recent[-1:], error])]

    def slow(self, steps: int) -> bool:
        return len(self.recent) > steps and not self.recent[-1] < self.recent[-1 - steps] / 3

    def require(self) -> None:
        if self.slow(self.window):
            raise Stalled
