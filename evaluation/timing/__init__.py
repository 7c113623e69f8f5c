"""Time and memory benchmarks, with SciPy, Qiskit and heyoka as baselines."""
