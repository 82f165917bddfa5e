defaults:
  - command
  - problem
  - _self_
  - mesh: ${case}  # before the case, which may then choose another
  - case: plate

out: data/${case.name}
sampling: {seed: "${seed}"}
