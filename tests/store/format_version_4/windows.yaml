name: windows
source: {table: v2_exposures, time: at}
arm: arm
control: a
unit: user
activation: view
facts:
  view: {table: v2_events, time: at, filter: kind = 'view'}
  order: {table: v2_events, time: at, filter: kind = 'order'}
metrics:
- {name: revenue, fact: order, outcome: value, window_days: 2, pre_period_days: 2}
- {name: score, outcome: score}
