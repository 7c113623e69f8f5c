"""The online `Tuner`, which runs inside a control loop."""
