# @package model
defaults:
  - 15_inputs
  - _self_

name: 16_disturbance
recipe:
  disturbance: true
