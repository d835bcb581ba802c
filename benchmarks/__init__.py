"""One command for each published table: `python -m benchmarks.<name>`."""
