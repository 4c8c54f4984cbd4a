"""What is chosen from the values so far: transforms, groups of variables, the back end and the candidates."""
