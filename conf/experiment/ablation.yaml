# @package _global_
# From oblique_paper to oblique, one switch at a time, on clean and on noisy data.
study: ablation
figures: false
system:
  control:
    beside_pid: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: predict,lqr
      seed: range(3)
      system: duffing,pendulum,rtac,duffing_noisy
      model: oblique_paper
      ablation: glob(*)
