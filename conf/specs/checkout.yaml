# yaml-language-server: $schema=../spec.schema.json
name: checkout
include: [metrics.yaml]
source:
  table: shop.exposures
  filter: experiment = 'checkout'
  time: exposed_at
arm: variant
control: old
allocation: {old: 1, new: 1}
unit: user_id
segments: [platform]
sequential: {planned_units: 200000}
correction: holm
metrics:
  - revenue
  - bought
  - {use: order_value, margin: 1%}
