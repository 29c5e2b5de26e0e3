# A W&B sweep over the quick start. This file is for `wandb sweep`, not for --config:
#   wandb sweep --project antn conf/sweep.yaml
#   wandb agent ENTITY/antn/SWEEP_ID
name: vmc_4x4
method: bayes
run_cap: 20
metric: {name: result/energy_per_site, goal: minimize}
parameters:
  model.optimizer.lr: {distribution: log_uniform_values, min: 0.001, max: 0.05}
  model.ansatz.bond_dim: {values: [4, 8, 16]}
  model.ansatz.width: {values: [8, 16, 32]}
command:
  - ${env}
  - ${interpreter}
  - -m
  - antn_lightning
  - fit
  - --config
  - conf/vmc_4x4.yaml
  - ${args}
