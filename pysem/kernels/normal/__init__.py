"""Normal variables that are seen only to lie within limits. A limit of plus or minus `OPEN` is none."""

OPEN = 1e30
