defaults:
  - base/protocol@_here_
  - _self_

name: rtac
equations: koopilot.systems.benchmarks:rtac
parameters:
  epsilon: 0.2
  as_printed: false # true drops the factor ε cos z₃ from the last equation, as the paper does
state_names: [cart position, cart velocity, rotor angle, rotor speed]
input_names: [torque]
box: [1, 1, 1, 1]
control:
  track: [2]
  lqr_steps: 1200
  servo_steps: 3000
paper:
  Q: [100, 1, 100, 1]
  degree: 2
  features: 3
  hidden: 25
  test_functions: structured
