"""The base: a long memory, analogues and quantiles. It forecasts alone, and is the layers around some networks."""
