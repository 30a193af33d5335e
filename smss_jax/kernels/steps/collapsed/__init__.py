"""The move of the scales and their indicators with the states integrated out."""
