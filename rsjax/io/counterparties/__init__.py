"""Tables of trades with their counterparties, and of those counterparties."""
