#!/bin/bash
# Each rank corrects its own block on its own GPU.
#SBATCH --nodes=4 --ntasks-per-node=4 --gpus-per-task=1 --cpus-per-task=4 --mem=0 --time=12:00:00
module load python openmpi fftw
. ~/hybridflow-env/bin/activate
srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK" python examples/turbulence.py --spectral --points 256 --steps 2000 --iterations 2000
