defaults:
  - base/protocol@_here_
  - _self_

name: duffing
equations: koopilot.systems.benchmarks:duffing
