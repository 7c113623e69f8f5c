"""The classical baseline agents."""
