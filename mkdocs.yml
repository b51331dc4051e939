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
            docstring_style: null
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
  - tutorial.md
  - Writing a model: [syntax.md, models.md, expectations.md, families.md, hierarchies.md, levels.md]
  - Ready-made models: [series.md, structural.md, areas.md, ctsem.md, two_groups.md]
  - Data: [data.md, files.md]
  - Results: [fitting.md, inference.md, states.md, sampling.md, inla.md, studies.md]
  - Output: [plots.md, saving.md, command.md]
  - Coming from: [from_lavaan.md, from_mplus.md, from_openmx.md, from_ctsem.md]
  - Reference: [capabilities.md, methods.md, performance.md, api.md, architecture.md]
