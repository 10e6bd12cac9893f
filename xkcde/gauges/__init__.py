"""Reading gauge tables, as agencies and spreadsheets write them."""
