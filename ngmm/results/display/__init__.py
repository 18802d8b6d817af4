"""Results as text, HTML, LaTeX and Markdown."""
