"""Pictures of results: one drawing that RViz and the browser both show, and plots."""
