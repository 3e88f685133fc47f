name: rows
arm: arm
control: a
metrics:
- name: seconds
  outcome: seconds
  covariates: [warmth, experiment]
- {name: capped, outcome: 'nullif(floor(seconds), 3)', cap: 60}
source: {time: at, table: v1_exposures}
segments: [os]
