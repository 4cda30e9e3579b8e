"""The distribution of one input, as a map to and from its normal score."""
