"""The back end for continuous loops, which applies sums of squares and interval arithmetic."""
