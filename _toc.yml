format: jb-book
root: book/introduction
parts:
  - caption: I. Four ways to move a perturbation
    numbered: 2
    chapters:
      - file: book/propagators
      - file: book/by-hand
      - file: book/assimilation
      - file: book/inverse-3dvar-burgers
      - file: book/inverse-3dvar-lorenz
  - caption: II. A whole atmosphere
    numbered: 2
    chapters:
      - file: book/atmosphere
      - file: book/accuracy
      - file: book/recovery
      - file: book/rain
  - caption: III. Tracing forecast errors back
    numbered: 2
    chapters:
      - file: book/analysis-cycle
      - file: book/adjoint-sensitivity
      - file: book/adjoint-against-inverse
      - file: book/smoother
      - file: book/iterated-cycles
      - file: book/model-error
  - caption: IV. Key analysis errors
    numbered: 2
    chapters:
      - file: book/where-sensitive
      - file: book/how-many-iterations
      - file: book/limits
  - caption: V. Adaptive observations
    numbered: 2
    chapters:
      - file: book/targeting-replacement
      - file: book/how-long-is-linear
      - file: book/targeting-enkf
      - file: book/targeting-structure
      - file: book/targeting-globe
      - file: book/observation-impact
  - caption: VI. Why it came out so
    numbered: 2
    chapters:
      - file: book/resolution
      - file: book/why-4dvar-won
  - caption: VII. Your turn
    numbered: 2
    chapters:
      - file: book/real-weather
      - file: book/your-own-model
      - file: book/learned-models
      - file: book/conclusions
  - caption: Reference
    chapters:
      - file: book/ledger
      - file: book/glossary
      - file: book/teaching
      - file: book/running
      - file: book/wrapping-a-model
      - file: book/network-in-jax
      - file: book/performance
      - file: book/contributing
      - file: book/api
      - file: book/bibliography
