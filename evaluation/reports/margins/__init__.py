"""The stability margins of one design: their values, their plots and the loop transfers."""
