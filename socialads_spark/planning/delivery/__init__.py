"""What a market's logs and earlier waves show of its ad server, which Believe draws on."""
