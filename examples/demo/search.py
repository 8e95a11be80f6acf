"""A vector search service that is slow to start.

It draws 1 GiB of random unit vectors, different at every start, and prints
"ready". Then for each line of input, a shard's number, it prints the vector in
that shard that is nearest to its query. At the end of its input it searches
shard 0 and exits. It knows nothing of runm.
"""

import os
import sys

import numpy as np

SHARDS, ROWS, DIMENSIONS = 1024, 2048, 128

random = np.random.default_rng()
query = random.standard_normal(DIMENSIONS, dtype=np.float32)
query /= np.linalg.norm(query)
index = np.empty((SHARDS, ROWS, DIMENSIONS), dtype=np.float32)
for vectors in index:
    random.standard_normal(out=vectors, dtype=np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)


def search(shard: int) -> None:
    similarity = np.einsum("ij,j->i", index[shard], query)
    row = int(similarity.argmax())
    print(f"vector {shard * ROWS + row}, similarity {similarity[row]:.6f}", flush=True)


print("ready", flush=True)
for line in sys.stdin:
    search(int(line))
search(0)
os._exit(0)
