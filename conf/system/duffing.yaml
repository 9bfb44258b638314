defaults:
  - base/protocol@_here_
  - _self_

name: duffing
equations: koopilot.systems.benchmarks:duffing
state_names: [position, velocity]
input_names: [force]
