"""Plans, and the prices that they give: routes, blocks of claims, pairing and netting."""
