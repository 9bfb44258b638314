# @package model
defaults:
  - 13_multi_step
  - _self_

name: 14_fitted_starts
recipe:
  fit_starts: true
