defaults:
  - command
  - _self_
  - mesh: file
