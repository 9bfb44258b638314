defaults:
  - mpc
  - _self_

name: nmpc
_target_: koopilot.tasks.mpc.FollowNonlinear
backend: daqp
residuals: null # further ones of the cost, as file.py:f of (x, u, t)
