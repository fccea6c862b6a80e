site_name: jaxdist
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
hooks: [scripts/manual_pages.py]
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: false, cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            # Docstrings describe arguments that belong together in one entry, as in "p, q".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Home: index.md
  - tutorial.md
  - Solving: [conventions.md, formats.md, profiles.md, estimation.md, controls.md]
  - Modelling: [models.md, training.md, pipelines.md]
  - Deciding: [decisions.md, applications.md]
  - Evidence: [benchmarks.md, performance.md, papers.md]
  - Notebooks:
      - notebooks/1_fit_a_model.ipynb
      - notebooks/2_unbalanced_feeder.ipynb
      - notebooks/3_power_flow_as_a_layer.ipynb
      - notebooks/4_your_own_linearization.ipynb
      - notebooks/5_hosting_capacity.ipynb
      - notebooks/6_tune_volt_var_curves.ipynb
      - notebooks/7_train_on_decisions.ipynb
      - notebooks/8_plan_a_day.ipynb
      - notebooks/9_graph_network.ipynb
      - notebooks/10_train_a_policy.ipynb
  - Reference: [api.md, reference.md, architecture.md, contributing.md]
