"""`python -m benchmarks.paper`."""

from benchmarks.paper import main

main()
