defaults:
  - command
  - problem
  - _self_
  - case: plate
  - mesh: ${case}

out: data/${case.name}
sampling: {seed: "${seed}"}
