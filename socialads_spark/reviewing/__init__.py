"""What really happened to each ad, by the logs."""
