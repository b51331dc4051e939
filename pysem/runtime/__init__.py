"""What the numerical code runs on: compilation, threads, workers, progress, optional packages and safe writing."""
