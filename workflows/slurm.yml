# nipype-conn BIDS_DIR OUTPUT_DIR participant --use-plugin workflows/slurm.yml
# The command stays running, and submits each step when its inputs are there.
plugin: SLURM
plugin_args:
  # Added to every job, as in "--partition=short --account=lab". Each job asks for its own
  # processors, memory and time, unless these are given here.
  sbatch_args: ""
  # The start of every job's script.
  template: |
    #!/bin/bash
    # module load mrtrix3
  max_jobs: 200
