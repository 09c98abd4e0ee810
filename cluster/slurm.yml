# For --use-plugin: every Nipype node becomes a Slurm job.
plugin: SLURM
plugin_args:
  sbatch_args: --export=ALL --time=00:30:00 --mem=2G
  max_jobs: 100
