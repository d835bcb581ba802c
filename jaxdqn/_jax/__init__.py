"""All that leans on the insides of JAX or XLA: tracing, the cache of programs, and code generation.

`release.py` lists the releases on which that is tested. Any other gets a plain form of each part.
"""
