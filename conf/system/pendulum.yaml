defaults:
  - base/protocol@_here_
  - _self_

name: pendulum
equations: koopilot.systems.benchmarks:pendulum
