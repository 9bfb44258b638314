defaults:
  - base/simulated@_here_
  - _self_

name: sine_map
equations: koopilot.systems.benchmarks:sine_map
discrete: true
dt: 1
box: [3]
amplitude: [1]
