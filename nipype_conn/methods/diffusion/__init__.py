"""BrainDiffusion: connectivity from an anisotropic diffusion equation."""
