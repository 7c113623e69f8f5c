# `mkdocs build` writes the manual to site/, and `mkdocs serve` shows it. Both need the extra `docs`.
site_name: qcodesign
strict: true
use_directory_urls: false
hooks: [docs/tools/hooks.py]
watch: [README.md]
exclude_docs: /tools/
not_in_nav: /source/
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Nothing is loaded from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
            # A docstring may describe an argument that reaches the constructor through **options.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - Home: index.md
  - Glossary: glossary.md
  - Train and compare policies:
      - environments.md
      - tasks.md
      - training.md
      - policies.md
      - experiments.md
      - benchmark.md
      - files.md
  - Tune a plant:
      - tutorial.md
      - plants.md
      - process-models.md
      - tuning.md
      - from-a-log.md
      - identification.md
      - margins.md
      - certificates.md
      - shield.md
      - export.md
  - Study the quantum stage:
      - agent.md
      - solvers.md
      - many-parameters.md
      - ablation.md
      - reproduction.md
  - Contribute:
      - architecture.md
      - simulation.md
      - speed.md
  # The hook adds the commands, and a page for each module that has an `__all__`.
  - Reference:
      - Index: reference.md
