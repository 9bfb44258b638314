# @package _global_
# Section 5 and supplement 1, on ten data sets. The comparison page draws the figures.
# The task varies slowest, so that no job waits for another one's training.
study: paper
figures: false
system:
  control:
    beside_pid: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: predict,lqr,servo,mpc
      seed: range(10)
      system: duffing,pendulum,rtac
      model: oblique,oblique_paper,lkis,edmd,linear
