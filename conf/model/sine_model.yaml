defaults:
  - base/learner@_here_
  - _self_

name: sine_model
_target_: koopilot.learning.paper.sine_model.SineModel
