"""MLflow: the store, the runs and the dashboard."""
