site_name: jaxem
site_description: Thousands of EM fits at once, in JAX
exclude_docs: "*.py"

theme:
  name: readthedocs
  navigation_depth: 2

extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [docs/defaults.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: __all__
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            summary: {functions: true, classes: true}

nav:
  - Home: index.md
  - Mr.ASH:
      - guide-genetics.md
      - mrash.md
      - genetics.md
      - normal-means.md
  - Species archetypes:
      - guide-ecology.md
      - assam.md
      - assam-inference.md
  - More:
      - studies.md
      - classic.md
      - own-model.md
      - engine.md
  - In practice:
      - input.md
      - plots.md
      - sklearn.md
      - saving.md
      - from-r.md
      - performance.md
      - accelerators.md
  - Evidence:
      - benchmarks.md
      - accuracy.md
      - study-results.md
  - About:
      - limits.md
      - sources.md
      - contributing.md
  - Reference:
      - jaxem: api/jaxem.md
      - jaxem.mrash: api/mrash.md
      - jaxem.genetics: api/genetics.md
      - jaxem.ash: api/ash.md
      - jaxem.assam: api/assam.md
      - jaxem.glm: api/glm.md
      - jaxem.classic: api/classic.md
      - jaxem.em: api/em.md
      - jaxem.study: api/study.md
      - jaxem.plot: api/plot.md
      - jaxem.sklearn: api/sklearn.md
      - jaxem.datasets: api/datasets.md
