"""RViz: the picture as markers, and the dragged goal as an interactive marker."""
