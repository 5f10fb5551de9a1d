"""Files: a folder for each family of formats, under the modules that choose among them."""
