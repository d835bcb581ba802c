"""Vector operations and control flow."""
