"""Curvature models: each learns from steps and turns a gradient into a direction."""
