# @package _global_
# The paper's Example 2: error contours with and without the oblique stage.
study: example2
figures: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task: forecast
      seed: range(5)
      system: normal_map,non_normal_map
      model: lkis,oblique_paper
