# Whole nodes of 112 cores and 256 GB, from one to four of them as the work calls for.
jobqueue:
  slurm:
    cores: 112               # These make 28 processes of four threads.
    memory: 240GB
    walltime: "02:00:00"
    job-extra-directives: ["--exclusive"]
    # queue: sapphire
    # account: my-project
    # interface: ib0

capacc:
  minimum-jobs: 1            # At least one stays, to hold the chunks between ELCC rounds.
  maximum-jobs: 4
