"""When a kind of step has stopped paying."""

from teamrl.solvers.base import Stalled

GAIN = 3  # a kind of step that gains less in its whole window would take too long for six digits


class Progress:
    """Asks that an error fall to a third within every `window` steps."""

    def __init__(self, window: int) -> None:
        self.window = window
        self.recent: list[float] = []  # the least error so far, at each of the last steps

    def note(self, error: float) -> None:
        self.recent = [*self.recent[-self.window :], min([*self.recent[-1:], error])]

    def require(self) -> None:
        if (
            len(self.recent) > self.window
            and not self.recent[-1] < self.recent[-1 - self.window] / GAIN
        ):
            raise Stalled
