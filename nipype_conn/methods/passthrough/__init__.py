"""Pass-through streamline counting, and parcellation by it (FastCod; Bian et al.)."""
