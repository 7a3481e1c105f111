"""Nipype's MultiProc, SLURM and SLURMGraph plugins, made to survive failures. Private."""
