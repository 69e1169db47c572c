"""Pictures of results and of a live robot, which RViz and the browser both show; the dragged goal; plots."""
