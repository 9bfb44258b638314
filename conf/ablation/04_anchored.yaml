# @package model
defaults:
  - 03_residual_tests
  - _self_

name: 04_anchored
recipe:
  anchor: true
