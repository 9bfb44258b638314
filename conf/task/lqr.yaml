defaults:
  - base/control@_here_
  - _self_

name: lqr
_target_: koopilot.tasks.lqr.Stabilise
starts: 50
steps: ${system.control.lqr_steps}
