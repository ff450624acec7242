"""What is asked of a deck beyond one run: thresholds, scans, optics, wakes, and the comparison of models."""
