defaults:
  - servo
  - _self_

name: pid
_target_: koopilot.tasks.pid.HoldByPID
Q: null
R: null
gains: null # your own, as in {kp: 2, ki: 0.1, kd: 5}; null designs them
