"""A whole step as a list of torch operations, recorded once and replayed without its Python."""
