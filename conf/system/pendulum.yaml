defaults:
  - base/protocol@_here_
  - _self_

name: pendulum
equations: koopilot.systems.benchmarks:pendulum
state_names: [angle (rad), speed (rad/s)]
input_names: [torque]
