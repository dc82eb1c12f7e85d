"""A trained filter, to run without torchflow: as a project in C, or as a program of torch's."""
