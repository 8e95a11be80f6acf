"""Answers each line with the number of lines that it has read."""

import sys

for count, _ in enumerate(sys.stdin, 1):
    print(count, flush=True)
