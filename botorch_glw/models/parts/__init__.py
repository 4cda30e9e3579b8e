"""The parts of a hypothesis beyond its transforms, one in each file. See `_search`."""
