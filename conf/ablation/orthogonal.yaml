# @package model
# The full recipe with the test functions held at the features: no oblique projection at all.
defaults:
  - 16_disturbance
  - _self_

name: orthogonal
recipe:
  test_functions: orthogonal
  instruments: false
