"""What every estimator needs: parameters, docstrings, tasks and saved formats."""
