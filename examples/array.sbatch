#!/usr/bin/env bash
#SBATCH --job-name=unspeckle
#SBATCH --array=0-9
#SBATCH --cpus-per-task=4
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --requeue

# sbatch array.sbatch jobs.yaml
#
# Each task takes its share of the scenes, and solves them on its own cores. Submit it again
# after a time limit or a failure: finished scenes are skipped, and begun ones resumed.
# Activate the Python environment before you submit, or here.
exec unspeckle batch "${1:?Give a job file.}"
