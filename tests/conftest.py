import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# The tests run in several processes, which threads would only crowd.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
