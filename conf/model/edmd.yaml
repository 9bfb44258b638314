defaults:
  - base/learner@_here_
  - _self_

name: edmd
_target_: koopilot.EDMD
lifting: polynomial # or rbf, fourier, file.py:function
degree: ${system.paper.degree}
features: 50
width: 2.0
ridge: 0.0
instruments: false
