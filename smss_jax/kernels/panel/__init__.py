"""The sweep of several series: each one's own steps, and the moves of what they share."""
