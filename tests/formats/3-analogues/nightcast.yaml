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
  timesnet:
    batch_size: 32
    hidden: 2
    kernels: 2
    steps: 250
    width: 2
  twinformer:
    batch_size: 32
    heads: 2
    steps: 250
    width: 4
  twins:
    batch_size: 32
    heads: 2
    hidden: 4
    steps: 15
    width: 2
time_budget: 600
