defaults:
  - mpc
  - _self_

name: nmpc
_target_: koopilot.tasks.mpc.FollowNonlinear
backend: daqp
