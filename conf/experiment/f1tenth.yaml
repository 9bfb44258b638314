# @package _global_
# An F1tenth car (Kochdumper and Bak, 2022): 29 runs train, and 12 are held out whole.
defaults:
  - override /system: measured
  - override /task: predict

study: measured
system:
  name: f1tenth
  path: ${oc.env:KOOPILOT_DATA,data}/f1tenth_car/measurement_*
  states: ["trajectory.csv:0", "trajectory.csv:1", "trajectory.csv:2", "trajectory.csv:3"]
  inputs: ["input.csv:0", "input.csv:1"]
  time: "time.csv:0"
  warmup: 10
