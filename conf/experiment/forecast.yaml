# @package _global_
# Supplement 2: the purely linear roll-out.
study: forecast
figures: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: forecast
      seed: range(3)
      system: duffing,pendulum,rtac
      model: oblique,oblique_paper,lkis,edmd
