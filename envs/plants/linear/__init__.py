"""Plants built from linear models and process models, under PID control."""
