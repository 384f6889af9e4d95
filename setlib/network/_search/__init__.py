"""Branch and bound over the inputs and the neurons of a network. It knows no set and no file."""
