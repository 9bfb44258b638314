# @package model
defaults:
  - 10_selection
  - _self_

name: 11_ridge
recipe:
  ridge: 1.0
