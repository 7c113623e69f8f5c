"""Linear analysis of a closed loop: linearization, margins, decay and stability."""
