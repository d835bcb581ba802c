"""The loops of a solve, the drivers that run them for one problem or many, results and stored states."""
