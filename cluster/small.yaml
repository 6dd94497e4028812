# Four small jobs on a shared partition:  capacc accredit SYSTEM --cluster cluster/small.yaml
# The keys under jobqueue.slurm are dask-jobqueue's own. --dry-run prints the job script.
jobqueue:
  slurm:
    cores: 8                 # Threads in each job.
    memory: 8GB              # 1 GB a core is ample.
    walltime: "01:00:00"     # Workers retire before it, and are replaced.
    # queue: shared          # The partition. Default: the cluster's own.
    # account: my-project
    # interface: ib0         # The network that both login and compute nodes are on.
    # job-script-prologue: ["module load python/3.11"]
    # local-directory: /scratch/$USER   # For spill. Default: the node's temporary folder.

capacc:
  jobs: 4
