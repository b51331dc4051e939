"""SEMs in which some columns are cut from their normal variables at thresholds."""
