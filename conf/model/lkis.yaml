defaults:
  - oblique_paper
  - _self_

name: lkis
_target_: koopilot.LKIS
