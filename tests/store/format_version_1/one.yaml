name: one
source: {time: at, filter: experiment = 'one', table: v1_exposures}
arm: arm
control: a
unit: user
segments: [os]
facts:
  orders: {time: at, unit: buyer, table: v1_orders}
  sales: {time: at, unit: buyer, filter: kind = 'sale', table: v1_orders}
metrics:
- {name: revenue, fact: orders, outcome: amount, pre_period_days: 5}
- {name: early, fact: sales, outcome: 1, window_days: 3, complete_windows: true}
- {name: value, fact: sales, outcome: amount, denominator: 1}
- name: longest
  outcome: seconds
  aggregate: max
  covariates: [warmth]
