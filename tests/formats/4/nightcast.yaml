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
horizon: 3
models:
- twins
- twinformer
- timesnet
settings:
  analogues:
    batch_size: 32
    steps: 10
    width: 4
  timesnet:
    batch_size: 32
    context_length: 64
    hidden: 2
    kernels: 2
    steps: 120
    width: 2
  twinformer:
    batch_size: 32
    context_length: 64
    heads: 2
    steps: 120
    width: 4
  twins:
    batch_size: 32
    context_length: 64
    heads: 2
    hidden: 4
    steps: 120
    width: 2
time_budget: 600
