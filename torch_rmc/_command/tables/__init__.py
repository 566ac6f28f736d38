"""Users' CSV files and workbooks, and what their rows mean. Only this folder needs pandas."""
