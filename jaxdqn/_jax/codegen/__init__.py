"""Rewrite a traced solve into a form that XLA compiles well. Nothing here changes what it computes."""
