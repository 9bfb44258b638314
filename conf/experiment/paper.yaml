# @package _global_
# Section 5 and supplements 1 and 2, on ten data sets. The comparison page draws the figures.
# The task varies slowest, so that no job waits for another one's training.
study: paper
figures: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: predict,lqr,servo,mpc,mpc_paper,forecast
      seed: range(10)
      system: duffing,pendulum,rtac
      model: oblique,oblique_paper,lkis,edmd,linear
