# @package model
name: 01_sampled
recipe:
  pairs: 3000
