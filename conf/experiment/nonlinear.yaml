# @package _global_
# Supplement 3: nonlinear predictors on the same data.
study: nonlinear
figures: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: predict
      seed: range(3)
      system: duffing,pendulum,rtac
      model: oblique,oblique_paper,sindy,mlp
