#!/bin/bash
# Sixteen ranks run the prior. The first also holds the state and the corrector, on the GPU.
#SBATCH --nodes=1 --ntasks=16 --cpus-per-task=1 --gpus=1 --time=02:00:00
module load python openmpi fftw
. ~/hybridflow-env/bin/activate
srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK" hybridflow run case.toml --backend dedalus --correcting 1 --device cuda \
  --iterations 5000 --out run --resume
