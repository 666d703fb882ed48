"""Takes guests' payments: a hold on the card, one capture of the bill, and refunds."""
