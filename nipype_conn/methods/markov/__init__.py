"""Probabilistic tractography as a Markov chain on the lattice (Iglesias, Thompson, Liu and Tu)."""
