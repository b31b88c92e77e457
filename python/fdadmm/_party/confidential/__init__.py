"""The confidential mode: what the parties do around the core's protocol, and what the label holder makes of it."""
