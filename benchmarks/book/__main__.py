"""`python -m benchmarks.book`."""

from benchmarks.book.command import main

main()
