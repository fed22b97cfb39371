data: {path: in.parquet, id: store, time: day, targets: [y, z], future: [event, sale]}
horizon: 3
models: [regression, smoothing]
totals: [[]]
cumulative: [3]
