defaults:
  - base/protocol@_here_
  - _self_

name: normal_map
equations: koopilot.systems.benchmarks:cosine_map
parameters: {a: 0.3, b: 0.3}
discrete: true
dt: 1
runs: 200
length: 20 # the map forgets its start within a few steps
