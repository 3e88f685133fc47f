name: rows
source: {table: v2_exposures, time: at}
arm: arm
control: a
segments: [os]
metrics:
- {name: score, outcome: score}
