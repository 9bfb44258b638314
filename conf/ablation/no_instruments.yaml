# @package model
# The full recipe with learned test functions, but none built from an earlier sample.
defaults:
  - 14_fitted_starts
  - _self_

name: no_instruments
recipe:
  instruments: false
