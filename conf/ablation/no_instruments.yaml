# @package model
# The full recipe with learned test functions, but none built from an earlier sample.
defaults:
  - 16_disturbance
  - _self_

name: no_instruments
recipe:
  instruments: false
