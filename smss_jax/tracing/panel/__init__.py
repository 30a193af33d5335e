"""Read a model of several series as ordinary models of one, and of the components they share."""
