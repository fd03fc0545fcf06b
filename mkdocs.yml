site_name: jaxord
site_description: Correlated ordinal, binary and mixed data in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - A first study: index.md
  - JAX for R users: jax.md
  - Coming from R or SAS: migrating.md
  - Simulating:
      - Choosing a method: methods.md
      - From a table to a model: tables.md
      - What can be reached: reach.md
      - Beyond normal latent variables: mixtures.md
      - Input and errors: input.md
      - Saving a model: saving.md
  - Studies: studies.md
  - More digits: controls.md
  - Analyses: analysis.md
  - Tests and any likelihood: inference.md
  - Gradients and likelihoods: gradients.md
  - Recipes: recipes.md
  - Recipes for trials: trials.md
  - Notebooks:
      - notebooks/1_questionnaire.md
      - notebooks/2_power_study.md
      - notebooks/3_gradients.md
      - notebooks/4_papers.md
  - Reference:
      - API: api.md
      - Speed: results.md
      - Accuracy: accuracy.md
      - Limits: limits.md
      - Compilation and devices: devices.md
      - Upgrading: upgrading.md
      - References: references.md
      - Architecture: architecture.md
hooks: [notebooks/to_site.py]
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
