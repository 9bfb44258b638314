# @package _global_
# `koopilot -m sweeper=optuna ...` searches the recipe for the lowest validation error.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      model.recipe.hidden: range(4, 49, 4)
      model.recipe.activation: choice(sin, tanh)
      model.recipe.ridge: tag(log, interval(0.1, 30))
