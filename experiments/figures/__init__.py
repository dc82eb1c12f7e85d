"""The drawings of ``paper_figures``, each a function that returns a figure."""
