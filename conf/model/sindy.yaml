defaults:
  - base/learner@_here_
  - _self_

name: sindy
_target_: koopilot.learning.baselines.sindy.SINDy
degree: 9
threshold: 1e-4
