defaults:
  - edmd
  - _self_

name: edmd_iv
instruments: true
