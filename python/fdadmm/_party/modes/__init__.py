"""What a party does in each mode: `plain.py`, `confidential.py` and `sealed.py`, and the guards of the last two."""
