"""The ways to get a posterior, behind one interface."""
