"""`python -m benchmarks.literature`."""

from benchmarks.literature.command import main

main()
