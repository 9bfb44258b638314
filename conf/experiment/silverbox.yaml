# @package _global_
# Silverbox (Wigren and Schoukens, ECC 2013), in volts.
defaults:
  - override /system: measured
  - override /task: predict

study: measured
system:
  name: silverbox
  path: ${oc.env:KOOPILOT_DATA,data}/silverbox/SNLS80mV.mat
  states: [V2]
  inputs: [V1]
  dt: 0.0016384 # 1 / 610.35 Hz
  rows: [40650, 105712]
  tests:
    multisine: {rows: [105712, 127400]}
    arrow: {rows: [100, 40575]}
  warmup: 50
