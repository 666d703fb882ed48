"""One module for each screen. Its `ROUTES` say what it answers, and its template has the words."""
