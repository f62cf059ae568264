"""Many scenes from one job file, on one cluster."""
