"""Tables and findings from posterior draws."""
