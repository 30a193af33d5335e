"""The front doors: input checks, ready-made models and running chains."""
