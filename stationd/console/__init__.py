"""All that the owner does in a browser, behind a login; and the news of problems."""
