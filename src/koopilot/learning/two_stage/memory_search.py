"""The search for a memory: the timing, the order, and the design of network that suits them."""

from functools import cache

from koopilot.data.samples import Samples
from koopilot.learning import selection
from koopilot.learning.learner import rounded
from koopilot.learning.two_stage import memory as memories
from koopilot.learning.two_stage.candidate import Candidate
from koopilot.learning.two_stage.memory import READINGS_PER_WEIGHT, Memory, Past, Timing
from koopilot.learning.two_stage.workshop import FEW_ROWS, Design, Workshop
from koopilot.model.frame import Frame

HIDDEN_STATES = (0, 1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 37, 49)
DELAYS = (1, 2, 4, 8)
SCOUT = Design("swish", True)  # with which memories are compared
NEARLY = 1.1  # the plant is taken to be as stable as any linear model within this of the best
FEW_STATES = 5  # so many are cheap to try, whatever the linear model says
TOO_FEW_STATES = 3.0  # if more states make the linear model this much better, no network is tried


class MemorySearch:
    """It begins with the linear model of every timing and order, which also tells stability."""

    def __init__(self, shop: Workshop, samples: Samples, frame: Frame) -> None:
        self.shop, self.samples, self.frame = shop, rounded(samples), frame
        self._past = cache(lambda timing: Past(self.samples, frame, timing))
        self._memory = cache(lambda timing, hidden: self._past(timing).memory(hidden))
        self._scout = cache(lambda memory: shop.network(memory, *SCOUT))
        self._refined: dict[Memory, Candidate] = {}

        # An unstable plant can be judged only a short way ahead. A causal fit may call for that,
        # and the best linear models under so short a horizon then say whether it was right to.
        timings = memories.timings(samples, frame)
        shop.radius = max(shop.linear(self.memory(timings[0], 2)).radius, 1)
        leaders = selection.ranked(one for timing in timings for one in self._orders(timing))
        shop.radius = min(one.radius for one in leaders if one.error <= NEARLY * leaders[0].error)
        if shop.radius > 1 + 1 / shop.horizon:  # then the log is a closed loop's
            timings = [timing for timing in timings if not timing.feedthrough]
        self.projected = {timing: self._orders(timing) for timing in timings}
        self.shortlist = selection.ranked(
            one for ranked in self.projected.values() for one in ranked[:2]
        )

    @property
    def linear(self) -> Candidate:
        """The best linear model so far."""
        return selection.best(self._refined.values())

    def memory(self, timing: Timing, hidden: int) -> Memory:
        return self._memory(timing, min(hidden, self._past(timing).most - 1))

    def refined(self, memory: Memory) -> Candidate:
        """The linear model with this memory, after stage 2."""
        if memory not in self._refined:
            self._refined[memory] = self.shop.begun(self.shop.linear(memory))
        return self._refined[memory]

    def with_hidden_states(self) -> list[Candidate]:
        """Brief networks: first the order is varied, then the timing, then the design."""
        shop, timing = self.shop, self._likeliest_timing()
        orders = shop.budget.allows(self._enough_states(timing), 0.45, at_least=1)
        tried = selection.climb(orders, lambda hidden: self._brief(self.memory(timing, hidden)))
        hidden = tried[0].memory.frame.hidden
        others = sorted({*self.projected, *memories.neighbours(timing)} - {timing})
        tried += [self._brief(self.memory(one, hidden)) for one in shop.budget.allows(others, 0.55)]
        if (better := selection.best(tried).memory.timing) != timing:
            # Some of the states may only have made up for the wrong timing.
            fewer = shop.budget.allows([k for k in self._ladder(better) if k < hidden][::-1], 0.58)
            tried += selection.climb(fewer, lambda k: self._brief(self.memory(better, k)))
        chosen = selection.best(tried).memory
        designs = [design for design in shop.designs if design != SCOUT]
        return tried + [self._brief(chosen, design) for design in shop.budget.allows(designs, 0.6)]

    def simpler(self, leader: Candidate) -> list[Candidate]:
        """The leader's design, grown from the linear model, at its order and then at lower ones.

        Stage 1 bends neurons to fit one-step noise. These bend only as far as the free run needs,
        and tend to hold further beyond the data.
        """
        net, timing = leader.fits[0].net, leader.memory.timing

        def grown(hidden: int) -> Candidate:
            linear = self.refined(self.memory(timing, hidden))
            return self.shop.begun(self.shop.awakened(linear, net.activation, net.sees_input))

        orders = [hidden for hidden in self._ladder(timing) if hidden <= net.frame.hidden]
        return selection.climb(self.shop.budget.allows(orders[::-1], 0.65), grown, patience=1)

    def with_recent_readings(self) -> list[Candidate]:
        """Networks on as many raw delays as pay, and as the record has data for."""
        shop = self.shop

        def brief(delays: int) -> Candidate:
            linear = shop.linear(memories.recent(self.samples, self.frame, delays))
            return shop.continued(shop.awakened(linear, *SCOUT), FEW_ROWS, shop.recipe.iterations)

        signals = self.frame.n + self.frame.p
        most = min(self.samples.longest // 5, len(self.samples) // (READINGS_PER_WEIGHT * signals))
        possible = [delays for delays in DELAYS if delays < most]
        return selection.climb(self.shop.budget.allows(possible, 0.7), brief)

    def _brief(self, memory: Memory, design: Design = SCOUT) -> Candidate:
        """From stage 1, or from the linear model with idle neurons if that starts out better."""
        start = self._scout(memory) if design == SCOUT else self.shop.network(memory, *design)
        if start.error >= self.shop.linear(memory).error:
            start = self.shop.awakened(self.refined(memory), *design)
        return self.shop.begun(start)

    def _likeliest_timing(self) -> Timing:
        scouts = [
            self._scout(self.memory(timing, hidden))
            for timing, ranked in self.projected.items()
            if ranked[0].error < TOO_FEW_STATES * self.shortlist[0].error
            for hidden in self.shop.budget.allows(self._enough_states(timing)[:4], 0.3)
        ]
        return selection.best([self.linear, *scouts]).memory.timing

    def _ladder(self, timing: Timing) -> list[int]:
        return [hidden for hidden in HIDDEN_STATES if hidden < self._past(timing).most]

    def _orders(self, timing: Timing) -> list[Candidate]:
        """Linear models by projection alone, ranked.

        Many equal modes may gain little from any order short of their own, so all are tried.
        """
        ladder = self._ladder(timing)
        return selection.climb(
            ladder, lambda hidden: self.shop.linear(self.memory(timing, hidden)), len(ladder)
        )

    def _enough_states(self, timing: Timing) -> list[int]:
        """The orders at which a network is worth trying."""
        errors = {one.memory.frame.hidden: one.error for one in self.projected[timing]}
        least = min(
            k for k, error in errors.items() if error <= TOO_FEW_STATES * min(errors.values())
        )
        return [hidden for hidden in self._ladder(timing) if hidden >= least or least <= FEW_STATES]
