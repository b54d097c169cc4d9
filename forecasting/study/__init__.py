"""The study file's `schema`, `loading` one, its `lineup` of models, and the built-in studies."""
