"""What a model expects of everything that moves the readings besides its inputs."""

from dataclasses import dataclass

from koopilot.checks import Array


@dataclass(frozen=True, eq=False)
class Disturbance:
    """The filter that predicted the log best, in innovations form and in the plant's units.

        s+ = f(s, v) + push d;    then, with e = reading - s[:n]:    s += gain e,   d = leak d + e

    So `gain` (m, n) is what the plant's quick disturbances and its sensors call for, and `push`
    (m, n) is the slow drift. `deviation` (n,) is that of the innovations e.
    """

    gain: Array
    push: Array
    leak: float
    deviation: Array

    def scaled(self, factors: Array) -> "Disturbance":
        """For a state with each entry multiplied by its factor."""
        outputs = factors[: len(self.deviation)]
        gain, push = (factors[:, None] * one / outputs for one in (self.gain, self.push))
        return Disturbance(gain, push, self.leak, self.deviation * outputs)
