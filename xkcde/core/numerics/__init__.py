"""General numerical tools: sorted arrays, elementary functions and a smoother."""
