"""The paper's experiments, each written as a picture and a CSV file."""

from benchmarks.paper.command import main

__all__ = ["main"]
