# Definitions that several experiments share. A spec takes them with `include`.
facts:
  orders: {table: shop.orders, time: ordered_at, partition: order_date}
metrics:
  - {name: revenue, fact: orders, outcome: amount, pre_period_days: 14}
  - {name: order_value, fact: orders, outcome: amount, denominator: 1}
  - {name: bought, fact: orders, outcome: 1, aggregate: max, window_days: 7, complete_windows: true}
