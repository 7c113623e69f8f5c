"""Tables, HTML pages and learning curves."""
