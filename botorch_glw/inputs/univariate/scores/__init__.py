"""The maps between the values of a continuous input and their normal scores."""
