# @package _global_
# The Temperature Control Lab with two heaters (APMonitor), in °C.
defaults:
  - override /system: measured
  - override /task: predict

study: measured
system:
  name: tclab
  path: ${oc.env:KOOPILOT_DATA,data}/tclab/two_heaters.txt
  states: [Temperature 1, Temperature 2]
  inputs: [Heater 1, Heater 2]
  time: Time
  rows: [0, 420]
  tests:
    test: {rows: [420, null]}
  warmup: 10
