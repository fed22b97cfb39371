"""Imputation, anomaly detection, classification and clustering.

Each is one subclass of `TaskModel`, in a file named after its command. `job.py` runs any of them on Ray, and
`in_process.py` on a frame.
"""
