"""The LightningModules, one file for each objective, and the DataModule that samples for them.

Start with `Objective.training_step`, in objective.py.
"""
