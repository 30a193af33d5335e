"""The labelled draws of a posterior, however they were made, and their summaries."""
