site_name: jaxord
site_description: Correlated ordinal, binary and mixed data in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - Start: index.md
  - Choosing a method: methods.md
  - From a table to a model: tables.md
  - Input and errors: input.md
  - What can be reached: reach.md
  - Gradients and likelihoods: gradients.md
  - Studies: studies.md
  - Recipes: recipes.md
  - Saving a model: saving.md
  - Compilation and devices: devices.md
  - Accuracy: accuracy.md
  - Speed: results.md
  - Coming from R or SAS: migrating.md
  - API: api.md
  - Architecture: architecture.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
