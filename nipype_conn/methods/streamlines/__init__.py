"""The classic connectome of streamline counts."""
