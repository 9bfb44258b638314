defaults:
  - base/learner@_here_
  - _self_

name: mlp
_target_: koopilot.learning.baselines.mlp.MLP
hidden: 64
iterations: 3000
