"""Race the filters that suit a model, and pick the best."""
