site_name: tn_cluster
site_description: Near-exact electronic energies and wavefunctions as quimb tensor networks
strict: true
use_directory_urls: false  # The built pages also open straight from the disk.
exclude_docs: tools/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]
hooks: [docs/tools/equations.py]

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true, smart_dollar: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Which method: methods.md
  - The problem:
      - Hamiltonians: hamiltonians.md
      - Active spaces: active-spaces.md
      - FCIDUMP files: fcidump.md
      - xyz files: xyz.md
      - Clusters: clusters.md
      - The target state: target.md
  - The methods:
      - Cluster mean field: cmf.md
      - TPSCI: tpsci.md
      - Large clusters: large-clusters.md
      - TPS-CEPA: cepa.md
      - Spin ladders and J: spin.md
      - Excited states of an aggregate: aggregates.md
      - DMRG: mps.md
      - MRCI and MRPT: multireference.md
      - MC-PDFT: mcpdft.md
      - SR-CAS: srcas.md
      - The expansion over clusters: cluster-mbe.md
      - MBE-FCI: mbe.md
      - From the papers to the code: theory.md
  - The results:
      - States: states.md
      - quimb calls: quimb.md
      - Tucker states and gradients: tucker.md
      - Operators and MPOs: operators.md
      - Densities and orbitals: densities.md
      - Comparing: comparing.md
      - Files: files.md
  - Running:
      - Inside PySCF: pyscf.md
      - Command line: command-line.md
      - Machines: machines.md
      - Many nodes: scaling.md
  - Reference:
      - Hamiltonians and clusters: reference/problem.md
      - Solvers: reference/solvers.md
      - Results: reference/results.md
      - States and measurements: reference/states.md
      - Operators and MPOs: reference/operators.md
      - Analysis, files and errors: reference/analysis.md
  - The project:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
