"""Results for other people to read: tables, and a report. What users wrote stays text in all of them."""
