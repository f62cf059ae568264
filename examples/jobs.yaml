# unspeckle batch jobs.yaml
#
# Paths start at this file's folder. Any option of 'unspeckle run' is a key.
version: 1
inputs: ["scenes/*.tif"]
output: "clean/{stem}.tif"

looks: auto # 4.4 for Sentinel-1 IW GRD
output-scale: db
cog: true

# To solve the tiles on a queue's nodes instead of here:
# cluster:
#   type: slurm
#   jobs: 4
#   cores: 8
#   memory: 8GB
#   walltime: "01:00:00"
