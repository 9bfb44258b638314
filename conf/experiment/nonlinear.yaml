# @package _global_
# Supplement 3: nonlinear predictors on the same data.
study: paper
figures: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: predict
      seed: range(10)
      system: duffing,pendulum,rtac
      model: sindy,mlp
