"""What the system is: models, their data, and the updates that they lead to."""
