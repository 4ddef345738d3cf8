"""What is known of particular models: one TOML file each."""
