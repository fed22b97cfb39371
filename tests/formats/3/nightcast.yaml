bounds:
  z:
  - 0
  - 3
cumulative:
- 3
data:
  future:
  - sale
  - price
  id: store
  past:
  - heat
  path: in.parquet
  static:
  - kind
  targets:
  - y
  - z
  time: day
holidays: US
horizon: 3
importance: volume
models:
- mlp
- linear
- twins
- twinformer
- timesnet
- trees
- smoothing
- theta
- seasonal_naive
periods:
- M
settings:
  linear:
    batch_size: 32
    context_length: 12
    steps: 10
  mlp:
    batch_size: 32
    context_length: 12
    layers: 1
    steps: 10
    width: 8
  timesnet:
    batch_size: 32
    context_length: 12
    hidden: 2
    kernels: 2
    steps: 10
    width: 2
  trees:
    context_length: 16
    leaves: 3
    steps: 3
  twinformer:
    batch_size: 32
    context_length: 12
    heads: 2
    steps: 10
    width: 4
  twins:
    batch_size: 32
    context_length: 12
    heads: 2
    hidden: 4
    steps: 10
    width: 2
time_budget: 200
totals:
- []
tune:
  time_budget: 60
  trials: 1
