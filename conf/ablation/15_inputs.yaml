# @package model
defaults:
  - 14_fitted_starts
  - _self_

name: 15_inputs
recipe:
  inputs: auto
