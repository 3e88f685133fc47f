name: units
source: {table: v2_exposures, time: at}
arm: arm
control: a
unit: user
strata: [os]
facts:
  all: {table: v2_events, time: at}
  view: {table: v2_events, time: at, filter: kind = 'view'}
  order: {table: v2_events, time: at, filter: kind = 'order'}
metrics:
- name: revenue
  fact: order
  outcome: value
  pre_period_days: 2
  covariates: [score]
- name: funnel
  steps: [view, order]
- {name: items, fact: all, outcome: item, aggregate: distinct}
- {name: last, fact: all, outcome: value, aggregate: last}
- {name: p90, fact: all, outcome: value, quantile: 0.9, quantile_of: events}
