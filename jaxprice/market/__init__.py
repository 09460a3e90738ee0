"""Where things stand today: the spot, and curves of rates and dividends."""
