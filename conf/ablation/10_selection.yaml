# @package model
defaults:
  - 09_network
  - _self_

name: 10_selection
recipe:
  restarts: null
  fallback: true
