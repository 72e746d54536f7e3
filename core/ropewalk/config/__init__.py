"""From YAML files to checked options, with every fault traced to its line."""
