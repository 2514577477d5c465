"""From a checked catalog to the tensors of a step."""
