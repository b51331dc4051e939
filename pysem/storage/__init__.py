"""The file format of saved models, fits and posteriors; docs/saving.md describes it."""
