defaults:
  - base/learner@_here_
  - _self_

name: linear
_target_: koopilot.EDMD
degree: 1
