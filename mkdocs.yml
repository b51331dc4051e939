site_name: pysem
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 3
nav:
  - index.md
  - Tutorials: [first_sem.md, tutorial.md, two_groups.md]
  - How-to guides:
      - Data: [files.md, data.md]
      - Fitting and testing: [fitting.md, estimators.md, inference.md, states.md, studies.md]
      - Several subjects: [hierarchies.md, levels.md]
      - Ratings and counts: [ordinal.md, families.md]
      - Classes and regimes: [classes.md, regimes.md]
      - Bayesian estimation: [sampling.md, inla.md]
      - Ready-made models: [series.md, structural.md, areas.md, ctsem.md]
      - Output: [plots.md, saving.md]
      - Coming from: [from_lavaan.md, from_mplus.md, from_openmx.md, from_ctsem.md]
  - Explanation: [methods.md, performance.md, architecture.md]
  - Reference: [syntax.md, models.md, expectations.md, command.md, capabilities.md, api.md]
