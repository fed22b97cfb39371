"""The arithmetic of imputation, anomaly detection, classification and clustering.

A series is an L×C array in which NaN is a missing value. Series differ in length, so they come in lists.
"""
