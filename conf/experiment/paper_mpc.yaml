# @package _global_
# The paper's MPC claims, judged without offset correction.
study: paper_mpc
figures: false
system:
  control:
    beside_pid: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: mpc_paper
      seed: range(10)
      system: duffing,pendulum,rtac
      model: oblique_paper,lkis,edmd
