# @package _global_
# The Cascaded Tanks benchmark of nonlinearbenchmark.org, in volts.
defaults:
  - override /system: measured
  - override /task: predict

study: measured
system:
  name: cascaded_tanks
  path: ${oc.env:KOOPILOT_DATA,data}/cascaded_tanks/dataBenchmark.csv
  states: [yEst]
  inputs: [uEst]
  dt: Ts
  tests:
    test: {states: [yVal], inputs: [uVal]}
  warmup: 50
