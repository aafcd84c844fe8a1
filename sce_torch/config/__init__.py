"""Configs: the schema with every default, and reading them from YAML."""
