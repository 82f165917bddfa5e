"""Speed and memory. Run these while nothing else runs."""
