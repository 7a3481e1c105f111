"""Models of the diffusion signal that several methods share. Private."""
