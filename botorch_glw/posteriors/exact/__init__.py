"""The posterior of an exact GP, computed and updated without the model."""
