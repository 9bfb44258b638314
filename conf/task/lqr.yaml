defaults:
  - base/control@_here_
  - _self_

name: lqr
_target_: koopilot.tasks.lqr.Stabilise
starts: 50
track: ${system.control.track} # for the PID that is set beside it
set_point: ${system.control.set_point} # it holds the equilibrium, and says that this is ignored
steps: ${system.control.lqr_steps}
