"""Figures, tables and a web page from run folders. This package does not need PyTorch."""

from antn_lightning.report.figures import run_figures

__all__ = ["run_figures"]
