"""The work that a search may do. It is counted, not timed, so that a seed gives one model."""

from collections.abc import Iterator
from itertools import takewhile
from typing import TypeVar

from tqdm import tqdm

from koopilot.learning.two_stage.network import Network

TOTAL = 1.5e12  # in the units of `work`: about 40 s on one core
T = TypeVar("T")


def work(net: Network, rows: int) -> int:
    """Of one Gauss-Newton iteration on so many rows: J'J, the sensitivities, and the solve."""
    size, frame = len(net.weights), net.frame
    per_weight = frame.n * size + 5 * frame.order**2 * (frame.delays + 1) + 80 * frame.order
    return rows * (size * per_weight + 40_000) + size**3


class Budget:
    """It shows as one progress bar, on a terminal and once a fit has lasted two seconds."""

    def __init__(self) -> None:
        self.spent = 0.0
        shape = "  · fitting {bar:30} {elapsed}"
        self.bar = tqdm(total=TOTAL, delay=2, disable=None, leave=False, bar_format=shape)

    def spend(self, amount: float) -> None:
        self.bar.update(min(amount, max(TOTAL - self.spent, 0)))
        self.spent += amount

    def below(self, share: float) -> bool:
        return self.spent < share * TOTAL

    def allows(self, options: list[T], share: float, at_least: int = 0) -> Iterator[T]:
        """The options in turn, for as long as less than this share is spent."""
        yield from options[:at_least]
        yield from takewhile(lambda _: self.below(share), options[at_least:])
