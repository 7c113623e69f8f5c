"""What a benchmark compares: experiments, their files, and fingerprints of their code."""
