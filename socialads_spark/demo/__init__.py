"""A made-up platform to try the commands on."""
