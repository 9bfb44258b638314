"""The switches between the paper's method and Koopilot's default."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from koopilot import checks
from koopilot.errors import SettingError

Factory = Callable[[int], Any]  # a number of columns -> a torch.nn.Module that takes such rows


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are `model=oblique`; `Recipe.paper()` is the paper. See docs/method.md."""

    optimiser: str = "gauss_newton"  # or "bfgs", on the paper's one-step loss
    iterations: int = 30  # per stage, at most
    pairs: int | None = 3000  # sampled for the one-step loss; None takes all
    hidden: int | None = None  # neurons; None follows the plant and the data, and 0 is linear
    activation: str = "auto"  # "sin", "tanh" or "swish"; "auto" lets restarts try sin and swish
    # Or "orthogonal", or your own module; with bfgs "network" and "structured" in its place.
    test_functions: str | Factory = "residual"
    anchor: bool = True  # features vanish at the equilibrium
    damping: float | str | None = "auto"  # feature rows g+ = damping g; None keeps the fitted ones
    fallback: bool = True  # return the linear model if it validates as well

    # Gauss-Newton only
    horizon: int = 150  # steps of the stage 2 loss; this default stretches to suit a slow plant
    fit_starts: bool = True  # without delays, treat each window's first state as noisy too
    instruments: bool = True  # stage 2 may start from test functions of an earlier sample
    ridge: float = 1.0  # on the weights, relative to the error left
    restarts: int | None = None  # None: 4, which differ in activation and in reading the input
    inputs: bool | str = "auto"  # whether the features see the input; "auto" lets restarts try both
    disturbance: bool = True  # learn a filter with the plant, and select by its predictions
    terms: Callable[..., Any] | None = None  # (step, x, u) -> further residuals of stage 2's loss

    # Gauss-Newton takes your own module, and BFGS a number. None: one for each state
    features: int | Factory | None = None

    # BFGS only
    lifted_weight: float = 0.0  # the paper's λ₁, with λ₂ = 1
    normalise: bool = True  # measure the loss in the states' and features' standard deviations

    def __post_init__(self) -> None:
        checks.choice("optimiser", self.optimiser, ("gauss_newton", "bfgs"))
        checks.choice("activation", self.activation, ("auto", "sin", "tanh", "swish"))
        kinds = ("residual", "orthogonal", "network", "structured")
        if not callable(self.test_functions):
            checks.choice("test_functions", self.test_functions, kinds)
        if self.optimiser == "bfgs" and (callable(self.features) or callable(self.test_functions)):
            raise SettingError("Your own modules need optimiser=gauss_newton.")
        if self.terms is not None and (self.optimiser == "bfgs" or not callable(self.terms)):
            raise SettingError("terms must be a function, and needs optimiser=gauss_newton.")
        if callable(self.features) and self.hidden is not None:
            raise SettingError("With your own features, leave hidden out: they set their own size.")
        counted = None if callable(self.features) else self.features
        for name in ("iterations", "horizon"):
            checks.whole(name, getattr(self, name), 1)
        for name in ("pairs", "hidden", "restarts", "features"):
            if getattr(self, name) is not None and (name != "features" or counted is not None):
                linear = name == "hidden" and self.optimiser == "gauss_newton"
                checks.whole(name, getattr(self, name), 0 if linear else 1)
        if self.inputs != "auto":
            checks.flag("inputs", self.inputs)
        for name in ("anchor", "fallback", "fit_starts", "instruments", "disturbance", "normalise"):
            checks.flag(name, getattr(self, name))
        for name in ("ridge", "lifted_weight"):
            checks.positive(name, getattr(self, name), or_zero=True)
        fixed = isinstance(self.damping, int | float) and 0 <= self.damping < 1
        if not (fixed or self.damping in ("auto", None)):
            raise SettingError(f"damping must be in [0, 1), 'auto' or null, not {self.damping!r}.")
        if self.damping is not None and not self.anchor:
            raise SettingError("damping needs anchor=true.")
        needs_bfgs = (
            counted or self.lifted_weight or not (self.normalise and self.anchor)
        ) or self.test_functions in kinds[2:]
        if needs_bfgs and self.optimiser != "bfgs":
            raise SettingError(
                "A number of features, lifted_weight, normalise=false, anchor=false and the "
                "paper's test functions need optimiser=bfgs."
            )

    @classmethod
    def paper(cls, **changes: Any) -> "Recipe":
        """The paper's settings for its two-state plants, with any `changes`."""
        literal = cls(
            optimiser="bfgs",
            iterations=500,
            pairs=None,
            hidden=10,
            activation="swish",
            test_functions="network",
            anchor=False,
            damping=None,
            fallback=False,
            horizon=1,
            fit_starts=False,
            instruments=False,
            ridge=0.0,
            restarts=1,
            inputs=False,
            disturbance=False,
            features=2,
            lifted_weight=1.0,
            normalise=False,
        )
        return replace(literal, **changes)


def open_design(recipe: Recipe) -> bool:
    """Whether it leaves the kind and the size of the features to the learner."""
    named = recipe.hidden, recipe.features, recipe.restarts
    return named == (None, None, None) and recipe.activation == "auto"
