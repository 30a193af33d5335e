"""Random variates, made from uniforms."""
