import os

os.environ["MPLBACKEND"] = "Agg"  # no window opens
