# @package model
defaults:
  - 02_normalised
  - _self_

name: 03_residual_tests
recipe:
  test_functions: residual
