#!/bin/bash
# 512^3 on 256 cores, as a 16 x 16 mesh. Submit it again to go on after the time limit.
#SBATCH --nodes=4 --ntasks-per-node=64 --cpus-per-task=1 --mem=0 --time=12:00:00
module load python openmpi fftw
. ~/hybridflow-env/bin/activate
srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK" python examples/turbulence.py --spectral --points 512 --steps 4000 --iterations 2000
