defaults:
  - base/control@_here_
  - _self_

name: mpc
_target_: koopilot.tasks.mpc.Follow
lqr_Q: ${system.paper.Q} # a Q that is this one counts as none
steps: ${system.control.mpc_steps}
track: ${system.control.track}
first_set_point: ${system.control.first_set_point}
set_point: ${system.control.set_point}
reference: ${system.control.reference}
duration: ${system.control.duration}
repeat: ${system.control.repeat}
start: ${system.control.start}
horizon: ${system.control.horizon}
preview: ${system.control.preview}
du_min: ${system.control.du_min}
du_max: ${system.control.du_max}
x_min: ${system.control.x_min}
x_max: ${system.control.x_max}
soft: true
offset_free: true
offset_gain: null # without a filter: below 1, the model error is smoothed over several steps
backend: osqp # or daqp, cvxpy
